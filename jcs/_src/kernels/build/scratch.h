// Memory for the tasks of a call, and its operands by position.
#pragma once

#include <vector>

#include "build/workers.h"

namespace jcs {

// `count`, rounded up to whole cache lines of any type.
constexpr Index InLines(Index count) { return (count + 15) / 16 * 16; }

// One worker's memory, which every task cuts up alike. It is zero when the call begins.
template <typename T>
struct Arena {
  T* free;

  template <typename U = T>
  JCS_INLINE U* Take(Index count) {
    free += InLines(count);
    return reinterpret_cast<U*>(free - InLines(count));
  }
};

// Runs a job whose tasks each take `job.room()` entries from `job.scratch`.
template <template <typename> typename Job, typename T>
void RunWithScratch(const Workers& workers, Job<T> job, Index tasks, Index entries) {
  std::vector<T> memory(workers.size * job.room() + kLine);
  job.scratch = Aligned(memory.data());
  workers.Run(job, tasks, std::max<Index>(entries, 1));
}

struct Buffers {
  ffi::RemainingArgs args;
  ffi::RemainingRets results;

  ffi::AnyBuffer operator[](int i) const { return *args.get<ffi::AnyBuffer>(i); }

  Index Length(int i, int axis) const { return (*this)[i].dimensions()[axis]; }

  template <typename T>
  const T* In(int i) const {
    return Data<T>((*this)[i]);
  }

  template <typename T>
  T* Out(int i) const {
    return Data<T>(**results.get<ffi::AnyBuffer>(i));
  }
};

}  // namespace jcs
