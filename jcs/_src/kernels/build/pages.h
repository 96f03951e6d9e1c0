// Large stretches of memory.
#pragma once

#include <cstdlib>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "build/workers.h"

namespace jcs {

// Taking a small page from the system costs about as much as working out the products to fill it.
template <typename T>
void PreferHugePages([[maybe_unused]] T* data, [[maybe_unused]] Index count) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHuge = 1 << 21;
  const uintptr_t first = (uintptr_t(data) + kHuge - 1) & -kHuge, last = uintptr_t(data + count);
  if (last < first + 4 * kHuge) return;
  madvise(reinterpret_cast<void*>(first), (last - first) & -kHuge, MADV_HUGEPAGE);
#endif
}

// Memory that starts a cache line, and costs nothing until it is touched.
template <typename T>
struct Pages {
  std::unique_ptr<void, void (*)(void*)> memory{nullptr, std::free};
  T* data;

  Pages(Index count, bool zeroed) {
    const size_t bytes = count * sizeof(T) + kLine;
    memory.reset(zeroed ? std::calloc(bytes, 1) : std::malloc(bytes));
    if (!memory) throw std::bad_alloc();
    data = Aligned(static_cast<T*>(memory.get()));
    if (!zeroed) PreferHugePages(data, count);
  }
};

}  // namespace jcs
