// The entry points for XLA: they cut a call into tasks, and choose threads and instructions.
#include <atomic>
#include <cmath>
#include <memory>
#include <new>
#include <thread>
#include <vector>

#include "tasks.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace jcs {
namespace {

constexpr Index kGrain = 1 << 15;  // entries that a thread takes at a time
constexpr Index kLine = 64;        // bytes in a cache line

template <typename Job>
void RunBaseline(const Job job, Index first, Index last, Index worker) {
  for (Index task = first; task < last; ++task) job.template Run<16>(task, worker);
}

#ifdef __x86_64__
template <typename Job>
__attribute__((target("avx2,fma"))) void RunAvx2(const Job job, Index first, Index last,
                                                 Index worker) {
  for (Index task = first; task < last; ++task) job.template Run<32>(task, worker);
}

template <typename Job>
__attribute__((target("avx512f,fma"))) void RunAvx512(const Job job, Index first, Index last,
                                                      Index worker) {
  for (Index task = first; task < last; ++task) job.template Run<64>(task, worker);
}
#endif

Index WidestVector() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

// The threads and instructions of one call.
struct Team {
  ffi::ThreadPool& pool;
  Index vector_bytes, size;

  Team(ffi::ThreadPool& pool, Index wanted_bytes, Index entries)
      : pool(pool),
        vector_bytes(std::min(wanted_bytes, WidestVector())),
        // Waking a thread costs about as much as a few grains of work.
        size(std::max<Index>(1, std::min(pool.num_threads(), entries / (4 * kGrain)))) {}

  // Runs `count` tasks of `entries` each. The caller works too, and waits only for tasks that a
  // running thread has begun. So it finishes even if the pool never starts a helper.
  template <typename Job>
  void Run(const Job& job, Index count, Index entries) const {
    auto run = RunBaseline<Job>;
#ifdef __x86_64__
    if (vector_bytes == 32) run = RunAvx2<Job>;
    if (vector_bytes == 64) run = RunAvx512<Job>;
#endif
    if (size == 1) return run(job, 0, count, 0);
    struct Progress {
      std::atomic<Index> begun{0}, finished{0};
    };
    // Shared, because a helper may start after this call has returned. It then finds no task.
    const auto progress = std::make_shared<Progress>();
    const Index step = std::max<Index>(1, kGrain / entries);
    const auto work = [=](Index worker) {
      for (Index first; (first = progress->begun.fetch_add(step)) < count;) {
        const Index last = std::min(first + step, count);
        run(job, first, last, worker);
        progress->finished += last - first;
      }
    };
    for (Index worker = 1; worker < std::min(size, count); ++worker) {
      pool.Schedule([=] { work(worker); });
    }
    work(0);
    while (progress->finished < count) std::this_thread::yield();
  }
};

Index Product(const ffi::AnyBuffer& a, Index first, Index last) {
  Index product = 1;
  for (Index axis = first; axis < last; ++axis) product *= a.dimensions()[axis];
  return product;
}

// The reals in one step along `axis`. A complex number is two columns.
template <typename T>
Index Inner(const ffi::AnyBuffer& a, Index axis) {
  return Product(a, axis + 1, a.dimensions().size()) * ffi::ByteWidth(a.element_type()) / sizeof(T);
}

template <typename T>
T* Data(const ffi::AnyBuffer& a) {
  return static_cast<T*>(a.untyped_data());
}

template <typename Body>
ffi::Error WithReal(const ffi::AnyBuffer& a, Body body) {
  try {
    if (a.element_type() == ffi::F32 || a.element_type() == ffi::C64) body(float{});
    else if (a.element_type() == ffi::F64 || a.element_type() == ffi::C128) body(double{});
    else return ffi::Error::InvalidArgument("The Hadamard kernel needs 32- or 64-bit floats.");
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "The Hadamard kernel ran out of memory."};
  }
  return ffi::Error::Success();
}

ffi::Error Fwht(ffi::ThreadPool pool, ffi::AnyBuffer x, ffi::Result<ffi::AnyBuffer> out, Index axis,
                Index vector_bytes) {
  if (!x.element_count()) return ffi::Error::Success();
  return WithReal(x, [&](auto real) {
    using T = decltype(real);
    const Index n = x.dimensions()[axis], inner = Inner<T>(x, axis);
    const Index entries = Product(x, 0, axis + 1) * inner;
    const Team team(pool, vector_bytes, entries);
    // Too few transforms to share out are cut into eighths, which are joined afterwards.
    Index part = n;
    while (team.size > 1 && part >= 8 && entries < 4 * team.size * part * inner) part /= 8;
    const Whole<T> whole{Data<T>(x), Data<T>(*out), part, inner, T(1 / std::sqrt(double(n)))};
    team.Run(whole, entries / (part * inner), part * inner);
    for (; part < n; part *= 8) {
      const Join<T> join{Data<T>(*out), part * inner};
      team.Run(join, entries / (8 * join.size) * join.strips(), 8 * join.kStrip);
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
    const Team team(pool, vector_bytes, outer * (n + m) * inner);

    std::vector<Offsets> stack(Product(*out, 0, depth));
    for (size_t i = 0; i < stack.size(); ++i) {
      stack[i] = {Broadcast(x, *out, depth, i), Broadcast(signs, *out, depth, i),
                  Broadcast(rows, *out, depth, i)};
    }
    // Strips are wide, to read memory in long runs, but leave one for every thread.
    constexpr Index line = kLine / sizeof(T);
    const Index lines = std::clamp<Index>(outer * inner / (line * team.size), 1, 8);
    const Index width = std::min(inner, lines * line);
    // Each block costs m steps to pick rows, which for a single column are not vectorised. And
    // short blocks would make long sums, which round worse than butterflies.
    const Index enough = std::max<Index>(width == 1 ? 8 * m : m, 1024);
    Index block = 1;
    while (block < std::min(n, enough)) block *= 2;

    const std::unique_ptr<T[]> memory(new T[team.size * block * width + line]);
    T* tiles = memory.get() + -reinterpret_cast<uintptr_t>(memory.get()) % kLine / sizeof(T);
    const Sampled<T> job{Data<T>(x), Data<T>(signs), Data<int32_t>(rows), Data<T>(*out),
                         stack.data(), Product(x, depth, axis), n, m, inner, width, block,
                         transposed, tiles};
    team.Run(job, outer * job.strips(), (n + m) * width);
  });
}

}  // namespace
}  // namespace jcs

#pragma GCC visibility push(default)

extern "C" const char* jcs_built_for() { return JCS_BUILT_FOR; }

extern "C" int jcs_vector_bytes() { return jcs::WidestVector(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_fwht, jcs::Fwht,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("axis")
                                  .Attr<int64_t>("vector_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jcs_sampled_hadamard, jcs::SampledHadamard,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<int64_t>("axis")
                                  .Attr<bool>("transposed")
                                  .Attr<int64_t>("vector_bytes"));

#pragma GCC visibility pop
