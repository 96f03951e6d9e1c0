// What every call from XLA needs: its buffers, its threads, and the choice of instructions.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <thread>

#include "build/lanes.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace jcs {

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

inline Index WidestVector() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

// The threads and instructions of one call.
struct Workers {
  ffi::ThreadPool& pool;
  Index vector_bytes, size;

  Workers(ffi::ThreadPool& pool, Index wanted_bytes, Index entries)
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

inline Index Product(const ffi::AnyBuffer& a, Index first, Index last) {
  Index product = 1;
  for (Index axis = first; axis < last; ++axis) product *= a.dimensions()[axis];
  return product;
}

template <typename T>
T* Data(const ffi::AnyBuffer& a) {
  return static_cast<T*>(a.untyped_data());
}

// A forged file must not reach other memory, so each of its indices passes this test.
JCS_INLINE inline bool IsIndex(Index i, Index size) { return uint64_t(i) < uint64_t(size); }

// The first entry at or after `memory` that starts a cache line.
template <typename T>
T* Aligned(T* memory) {
  return memory + -reinterpret_cast<uintptr_t>(memory) % kLine / sizeof(T);
}

template <typename Body>
ffi::Error WithReal(const ffi::AnyBuffer& a, Body body) {
  try {
    if (a.element_type() == ffi::F32 || a.element_type() == ffi::C64) body(float{});
    else if (a.element_type() == ffi::F64 || a.element_type() == ffi::C128) body(double{});
    else return ffi::Error::InvalidArgument("The kernel needs 32- or 64-bit floats.");
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "The kernel ran out of memory."};
  }
  return ffi::Error::Success();
}

}  // namespace jcs
