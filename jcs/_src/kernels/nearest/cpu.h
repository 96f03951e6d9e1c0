// Exact nearest neighbours. As in xla.py, a matrix product bounds each distance from
// below, and only the pairs that it cannot rule out are measured. Here the product never leaves
// the registers.
#pragma once

#include <limits>
#include <utility>
#include <vector>

#include "build/workers.h"

namespace jcs {

// A task is one block of queries, which meets all the points, a tile of them at a time.
template <typename T>
struct Search {
  static constexpr Index kStrip = kTileRows;  // points that meet a panel at a time
  static constexpr Index kTile = 8 * kStrip;
  using Candidate = std::pair<T, int32_t>;  // a squared distance, and the point

  const T *points, *queries, *origin;
  int32_t* indices;
  Index count, asked, width, k, block;
  T scale, trust;
  T* scratch;             // `room()` for each worker
  Candidate* candidates;  // block x k for each worker: for each query, a heap with its worst on top

  Index room() const { return ((block + kTile) * (width + 2) + kLine) / kLine * kLine; }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    using L = Lanes<T, Bytes>;
    constexpr Index kPanel = 2 * L::kLanes;
    const Index first = task * block, size = std::min(block, asked - first);
    const T* own = queries + first * width;
    T *panels = scratch + worker * room(), *limits = panels + block * width;
    T *query_norms = limits + block, *tile = query_norms + block, *norms = tile + kTile * width;
    Candidate* heaps = candidates + worker * block * k;

    // Each panel is kPanel queries, transposed. No point is within the limit of a missing query.
    std::fill_n(limits, block, -std::numeric_limits<T>::infinity());
    for (Index q = 0; q < size; ++q) {
      query_norms[q] = trust * Centre<Bytes>(own + q * width, tile);
      T* column = panels + q / kPanel * kPanel * width + q % kPanel;
      for (Index j = 0; j < width; ++j) column[j * kPanel] = -2 * tile[j];
      Candidate* heap = heaps + q * k;
      for (Index i = 0; i < k; ++i) heap[i] = Measure<Bytes>(own + q * width, i);
      std::make_heap(heap, heap + k);
      limits[q] = heap->first - query_norms[q];
    }

    for (Index start = k; start < count; start += kTile) {
      const Index rows = std::min(kTile, count - start);
      for (Index i = 0; i < rows; ++i) {
        norms[i] = trust * Centre<Bytes>(points + (start + i) * width, tile + i * width);
      }
      for (Index panel = 0; panel < size; panel += kPanel) {
        for (Index strip = 0; strip < rows; strip += kStrip) {
          T bounds[kStrip][kPanel];
          if (!Bound<Bytes>(tile + strip * width, norms + strip, panels + panel * width,
                            limits + panel, bounds)) continue;
          for (Index i = strip; i < std::min(strip + kStrip, rows); ++i) {
            for (Index q = panel; q < std::min(panel + kPanel, size); ++q) {
              if (!(bounds[i - strip][q - panel] <= limits[q])) continue;
              Offer(heaps + q * k, Measure<Bytes>(own + q * width, start + i));
              limits[q] = heaps[q * k].first - query_norms[q];
            }
          }
        }
      }
    }

    for (Index q = 0; q < size; ++q) std::sort_heap(heaps + q * k, heaps + (q + 1) * k);
    for (Index i = 0; i < size * k; ++i) indices[first * k + i] = heaps[i].second;
  }

  // Whether any norm - 2 x.q between a strip and a panel is within its query's limit, and if so,
  // all of them.
  template <int Bytes, Index kPanel>
  JCS_INLINE bool Bound(const T* strip, const T* norms, const T* panel, const T* limits,
                        T (&bounds)[kStrip][kPanel]) const {
    using L = Lanes<T, Bytes>;
    typename L::Vector sums[kStrip][2]{}, left, right;
    const auto entry = [&](Index i, Index j) JCS_INLINE -> T { return strip[i * width + j]; };
    L::TileProduct(entry, panel, 0, width, sums);
    L::Load(left, limits), L::Load(right, limits + L::kLanes);
    decltype(left < right) within{};
#pragma GCC unroll 6
    for (Index i = 0; i < kStrip; ++i) {
      sums[i][0] += norms[i], sums[i][1] += norms[i];
      within |= (sums[i][0] <= left) | (sums[i][1] <= right);
    }
    if (!L::Sum(within)) return false;
#pragma GCC unroll 6
    for (Index i = 0; i < kStrip; ++i) {
      L::Store(sums[i][0], bounds[i]), L::Store(sums[i][1], bounds[i] + L::kLanes);
    }
    return true;
  }

  void Offer(Candidate* heap, Candidate candidate) const {
    if (!(candidate < *heap)) return;
    std::pop_heap(heap, heap + k);
    heap[k - 1] = candidate;
    std::push_heap(heap, heap + k);
  }

  // to = scale * row - origin. Returns its squared norm.
  template <int Bytes>
  JCS_INLINE T Centre(const T* row, T* to) const {
    using L = Lanes<T, Bytes>;
    const T scale = this->scale, *origin = this->origin;
    return L::SumOfSquares(width, [=](auto& v, Index j) JCS_INLINE {
      auto shift = v;
      L::Load(v, row + j), L::Load(shift, origin + j);
      L::Store(v = v * scale - shift, to + j);
    });
  }

  template <int Bytes>
  JCS_INLINE Candidate Measure(const T* query, Index index) const {
    using L = Lanes<T, Bytes>;
    const T* point = points + index * width;
    const T square = L::SumOfSquares(width, [&](auto& v, Index j) JCS_INLINE {
      auto other = v;
      L::Load(v, point + j), L::Load(other, query + j);
      v = v * scale - other * scale;
    });
    return {square, index};
  }
};

ffi::Error Nearest(ffi::ThreadPool pool, ffi::AnyBuffer points, ffi::AnyBuffer scale,
                   ffi::AnyBuffer origin, ffi::AnyBuffer queries, ffi::Result<ffi::AnyBuffer> out,
                   Index k, double trust, Index vector_bytes) {
  if (!out->element_count()) return ffi::Error::Success();
  return WithReal(points, [&](auto real) {
    using T = decltype(real);
    const Index count = points.dimensions()[0], width = points.dimensions()[1];
    const Index asked = queries.dimensions()[0];
    const Workers workers(pool, vector_bytes, count * (asked + width));
    // Blocks are whole panels. They leave one for every thread, and keep a large k's heaps small.
    const Index panel = 2 * workers.vector_bytes / sizeof(T);
    const Index most = std::min({Index{256}, (asked - 1) / workers.size + 1, 32 * kGrain / k + 1});
    const Index block = (most + panel - 1) / panel * panel;
    Search<T> job{Data<T>(points), Data<T>(queries), Data<T>(origin), Data<int32_t>(*out), count,
                  asked, width, k, block, *Data<T>(scale), T(trust), nullptr, nullptr};
    std::vector<T> memory(workers.size * job.room() + kLine);
    std::vector<typename Search<T>::Candidate> candidates(workers.size * block * k);
    job.scratch = Aligned(memory.data()), job.candidates = candidates.data();
    workers.Run(job, (asked + block - 1) / block, block * count);
  });
}

}  // namespace jcs
