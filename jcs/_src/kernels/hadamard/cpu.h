// The Hadamard transforms as XLA calls them, cut into tasks.
#pragma once

#include <cmath>
#include <vector>

#include "hadamard/tasks.h"
#include "build/workers.h"

namespace jcs {

// The reals in one step along `axis`. A complex number is two columns.
template <typename T>
Index Inner(const ffi::AnyBuffer& a, Index axis) {
  return Product(a, axis + 1, a.dimensions().size()) * ffi::ByteWidth(a.element_type()) / sizeof(T);
}

ffi::Error Fwht(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::Result<ffi::AnyBuffer> out, Index axis,
                Index vector_bytes) {
  if (!x.element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index n = x.dimensions()[axis], inner = Inner<T>(x, axis);
    const Index entries = Product(x, 0, axis + 1) * inner;
    const Workers workers(pool, vector_bytes, entries);
    // Too few transforms to share out are cut into eighths, which are joined afterwards.
    Index part = n;
    while (workers.size > 1 && part >= 8 && entries < 4 * workers.size * part * inner) part /= 8;
    const Whole<T> whole{Data<T>(x), Data<T>(*out), part, inner, T(1 / std::sqrt(double(n)))};
    workers.Run(whole, entries / (part * inner), part * inner);
    for (; part < n; part *= 8) {
      const Join<T> join{Data<T>(*out), part * inner};
      workers.Run(join, entries / (8 * join.size) * join.strips(), 8 * join.kStrip);
    }
  });
}

// The position in `a` of entry `index` of the stack, whose axes `a` has in full or with length 1.
Index Broadcast(const ffi::AnyBuffer& a, const ffi::AnyBuffer& out, Index depth, Index index) {
  Index position = 0, stride = 1;
  for (Index axis = depth - 1; axis >= 0; --axis) {
    position += index % a.dimensions()[axis] * stride;
    stride *= a.dimensions()[axis];
    index /= out.dimensions()[axis];
  }
  return position;
}

ffi::Error SampledHadamard(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::AnyBuffer signs,
                           ffi::AnyBuffer rows, ffi::Result<ffi::AnyBuffer> out, Index axis,
                           bool transposed, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index depth = rows.dimensions().size() - 1;
    const Index n = signs.dimensions()[depth], m = rows.dimensions()[depth];
    const Index outer = Product(*out, 0, axis), inner = Inner<T>(x, axis);
    const Workers workers(pool, vector_bytes, outer * (n + m) * inner);

    std::vector<Offsets> stack(Product(*out, 0, depth));
    for (size_t i = 0; i < stack.size(); ++i) {
      stack[i] = {Broadcast(x, *out, depth, i), Broadcast(signs, *out, depth, i),
                  Broadcast(rows, *out, depth, i)};
    }
    // Strips are wide, to read memory in long runs, but leave one for every thread.
    constexpr Index line = kLine / sizeof(T);
    const Index lines = std::clamp<Index>(outer * inner / (line * workers.size), 1, 8);
    const Index width = std::min(inner, lines * line);
    // Each block costs m steps to pick rows, which for a single column are not vectorised. And
    // short blocks would make long sums, which round worse than butterflies.
    const Index enough = std::max<Index>(width == 1 ? 8 * m : m, 1024);
    Index block = 1;
    while (block < std::min(n, enough)) block *= 2;

    const std::unique_ptr<T[]> memory(new T[workers.size * (block + m) * width + line]);
    T* tiles = Aligned(memory.get());
    const Sampled<T> job{Data<T>(x), Data<T>(signs), Data<int32_t>(rows), Data<T>(*out),
                         stack.data(), Product(x, depth, axis), n, m, inner, width, block,
                         transposed, tiles};
    workers.Run(job, outer * job.strips(), (n + m) * width);
  });
}

}  // namespace jcs
