// The pieces of work that threads share out. Arrays are row-major, seen as (outer, n, inner), and
// transformed along the middle axis. No two tasks of one job write to the same place.
#pragma once

#include "hadamard/butterflies.h"

namespace jcs {

// out = factor * H x. Task i is slice i of the outer axis.
template <typename T>
struct Whole {
  const T* x;
  T* out;
  Index n, inner;
  T factor;

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    using B = Butterflies<T, Bytes>;
    const T* from = x + task * n * inner;
    T* to = out + task * n * inner;
    B::Transform(to, n, inner, [&](Index first, Index count) JCS_INLINE -> Index {
      const T* a = from + first * inner;
      T* b = to + first * inner;
      if (inner == 1) return B::Start(a, nullptr, factor, b, count);
      if (inner == 2) return B::template Start<2>(a, nullptr, factor, b, 2 * count);
      if (count >= 8) return B::StartRows(a, inner, nullptr, factor, b, count, inner);
      B::Copy(a, nullptr, factor, b, count * inner);
      return 1;
    });
  }
};

// Joins each 8 finished transforms of `size` entries into one. A task is a strip of their entries.
template <typename T>
struct Join {
  static constexpr Index kStrip = 4096;
  T* out;
  Index size;

  Index strips() const { return (size + kStrip - 1) / kStrip; }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index /*worker*/) const {
    const Index first = task % strips() * kStrip;
    T* a = out + task / strips() * 8 * size + first;
    Butterflies<T, Bytes>::Sweep(a, 8, size, std::min(Index{kStrip}, size - first));
  }
};

// One strip of columns of the product with S = H[rows, :n] diag(signs), or with its transpose.
//
// For `start` a multiple of `block` and j < block, H[r, start + j] = H[r, start] H[r % block, j].
// So only one block is transformed at a time, in `tile`, and each wanted row is a signed sum.
template <typename T, int Bytes>
struct Strip {
  using B = Butterflies<T, Bytes>;
  const T* signs;
  const int32_t* rows;
  Index n, m, inner, width, block;
  T* tile;

  JCS_INLINE void Sample(const T* x, T* out) const {
    // Strips lie side by side in `out`, where threads would take cache lines from each other.
    T* sums = inner == width ? out : tile + block * width;
    std::fill_n(sums, m * width, T{0});
    for (Index start = 0; start < n; start += block) {
      B::Transform(tile, block, width, [&](Index first, Index count) JCS_INLINE -> Index {
        const Index row = start + first, present = std::clamp<Index>(n - row, 0, count);
        T* to = tile + first * width;
        if (present == count && count >= 8) {
          if (inner == 1) return B::Start(x + row, signs + row, 1, to, count);
          return B::StartRows(x + row * inner, inner, signs + row, 1, to, count, width);
        }
        if (present) Flip(x + row * inner, inner, to, width, row, present);
        std::fill(to + present * width, to + count * width, T{0});
        return inner == 1 ? B::Start(to, nullptr, 1, to, count) : 1;
      });
      EachRow(start, [&](T* in_tile, T sign, Index i, Index count) JCS_INLINE {
        B::Add(in_tile, sign, sums + i * count, count);
      });
    }
    if (sums == out) return;
    for (Index i = 0; i < m; ++i) std::copy_n(sums + i * width, width, out + i * inner);
  }

  JCS_INLINE void Spread(const T* y, T* out) const {
    for (Index start = 0; start < n; start += block) {
      std::fill_n(tile, block * width, T{0});
      EachRow(start, [&](T* in_tile, T sign, Index i, Index count) JCS_INLINE {
        B::Add(y + i * inner, sign, in_tile, count);
      });
      B::Transform(tile, block, width, [&](Index first, Index count) JCS_INLINE -> Index {
        return inner == 1 ? B::Start(tile + first, nullptr, 1, tile + first, count) : 1;
      });
      Flip(tile, width, out + start * inner, inner, start, std::min(block, n - start));
    }
  }

  // Copies `count` rows, with the signs from `row` on.
  JCS_INLINE void Flip(const T* from, Index from_stride, T* to, Index to_stride, Index row,
                       Index count) const {
    if (inner == 1) return B::Copy(from, signs + row, 1, to, count);
    for (Index i = 0; i < count; ++i) {
      B::Copy(from + i * from_stride, nullptr, signs[row + i], to + i * to_stride, width);
    }
  }

  // Pairs each wanted row with its row of the tile and its sign in the block at `start`.
  template <typename Visit>
  JCS_INLINE void EachRow(Index start, Visit visit) const {
    static constexpr T kSign[] = {1, -1};  // a branch on the parity would be unpredictable
    auto loop = [&](Index count) JCS_INLINE {
      for (Index i = 0; i < m; ++i) {
        const T sign = kSign[__builtin_parity(rows[i] & start)];
        visit(tile + (rows[i] & (block - 1)) * count, sign, i, count);
      }
    };
    width == 1 ? loop(1) : loop(width);  // the constant lets the compiler drop the inner loop
  }
};

// Where one slice of the outer axis finds its operands, which may be shared with other slices.
struct Offsets {
  Index x, signs, rows;
};

// out = S x, or its transpose times x. A task is one strip of one slice of the outer axis.
template <typename T>
struct Sampled {
  const T* x;
  const T* signs;
  const int32_t* rows;
  T* out;
  const Offsets* stack;  // one entry for each `slices` slices
  Index slices, n, m, inner, width, block;
  bool transposed;
  T* tiles;  // (block + m) x width for each worker

  Index strips() const { return (inner + width - 1) / width; }

  template <int Bytes>
  JCS_INLINE void Run(Index task, Index worker) const {
    const Index slice = task / strips(), column = task % strips() * width;
    const Offsets at = stack[slice / slices];
    const Strip<T, Bytes> strip{signs + at.signs * n, rows + at.rows * m, n, m, inner,
                                std::min(width, inner - column), block,
                                tiles + worker * (block + m) * width};
    const T* from = x + (at.x * slices + slice % slices) * (transposed ? m : n) * inner + column;
    T* to = out + slice * (transposed ? n : m) * inner + column;
    transposed ? strip.Spread(from, to) : strip.Sample(from, to);
  }
};

}  // namespace jcs
