// The lasso by working sets, for a batch. See __init__.py.
#pragma once

#include "descend/dense.h"
#include "descend/rounds.h"
#include "descend/sparse.h"

namespace jcs::descend {

// The signals, and where their answers go.
template <typename T>
struct Rows {
  const T *y, *penalties;
  Index count;
  int32_t* indices;
  T *values, *residual_norms;
  int32_t* steps;
  Evidence<T>* evidence;
};

// A fixed number of seats, so that memory does not grow with the batch. A signal that ends gives
// its seat to the next, and so each pass over A serves as many as it can.
template <typename T>
class Batch {
  const Workers& workers;
  Problem<T> problem;
  const Rows<T> rows;
  std::vector<Rounds<T>> seats;
  std::vector<Tools<T>> tools;
  std::atomic<Index> next{0};
  std::atomic<bool> is_out_of_memory{false};

  // A task is one seat.
  struct Job {
    Batch* batch;

    template <int Bytes>
    JCS_INLINE void Run(Index seat, Index worker) const {
      batch->Serve(batch->seats[seat], batch->tools[worker]);
    }
  };

 public:
  Batch(const Workers& workers, const Options& options, Columns<T>& A, const T* weights,
        const Rows<T>& rows)
      : workers(workers), problem(options, A, weights), rows(rows) {
    // A seat holds two square matrices as wide as its support, which seldom passes 1024.
    const Index side = std::min<Index>({A.m, A.n, options.width, 1024});
    const Index fit = (1 << 27) / (2 * side * side + 8 * (A.m + A.n));
    const Index enough = std::clamp<Index>((1 << 19) / A.n, 48, 256) * ((workers.size + 1) / 2);
    const Index count = std::min({rows.count, A.is_sparse ? 4 * workers.size : enough,
                                  std::max(fit, workers.size)});
    seats.reserve(count);
    for (Index i = 0; i < count; ++i) seats.emplace_back(problem);
    for (Index i = 0; i < std::min(count, workers.size); ++i) tools.emplace_back(problem);
  }

  void Solve() {
    for (bool is_first = true;; is_first = false) {
      do workers.Run(Job{this}, seats.size(), kGrain / (1 + seats.size() / (16 * workers.size)));
      while (!is_out_of_memory && Fetch());
      if (is_out_of_memory) throw std::bad_alloc();
      if (!Pass(is_first)) return;
    }
  }

 private:
  __attribute__((noinline)) void Serve(Rounds<T>& seat, Tools<T>& own) {
    try {
      seat.Work(own);
      if (seat.need == Need::kNothing) Write(seat, own);
      const Index signal = seat.need == Need::kSignal ? next++ : rows.count;
      if (signal < rows.count) {
        seat.Begin(signal, rows.y + signal * problem.A.m, rows.penalties[signal]);
      }
    } catch (const std::bad_alloc&) {
      is_out_of_memory = true;
    }
  }

  bool Pass(bool is_first) {
    std::vector<const T*> residuals;
    std::vector<T*> to;
    for (Rounds<T>& seat : seats) {
      if (seat.need != Need::kPass) continue;
      residuals.push_back(seat.residual.data()), to.push_back(seat.correlations.data());
      seat.need = Need::kChoice;
    }
    if (to.empty()) return false;
    T* squares = is_first ? problem.norms.data() : nullptr;
    problem.A.Correlate(workers, residuals.data(), to.size(), to.data(), squares);
    if (is_first) problem.Prepare();
    return true;
  }

  // Says whether any signal was waiting for columns.
  bool Fetch() {
    Columns<T>& A = problem.A;
    Indices wanted;
    const auto want = [&](Index j) {
      if (!A.is_fetched[j]) wanted.push_back(j), A.is_fetched[j] = 1;
    };
    for (const Rounds<T>& seat : seats) {
      if (seat.need != Need::kColumns) continue;
      for (const Index j : seat.set.columns) want(j);
    }
    if (wanted.empty()) return false;
    // If the batch will want most columns in the end, one pass fetches them all.
    if (2 * Index(wanted.size()) * rows.count > A.n * Index(seats.size())) {
      for (Index j = 0; j < A.n; ++j) want(j);
    }
    std::sort(wanted.begin(), wanted.end());
    A.Fetch(workers, wanted);
    return true;
  }

  // The largest values come first.
  void Write(Rounds<T>& seat, Tools<T>& own) const {
    WorkingSet<T>& set = seat.set;
    Indices& order = own.order;
    order.resize(set.support), std::iota(order.begin(), order.end(), 0);
    bool is_in_range = true;
    for (const Index i : order) {
      set.x[i] = set.x[i] * set.scales[i] * seat.unit, is_in_range &= std::isnormal(set.x[i]);
    }
    if (!is_in_range) seat.GiveUp(), order.clear();
    const auto key = [&](Index i) { return std::pair(-std::abs(set.x[i]), set.columns[i]); };
    std::sort(order.begin(), order.end(), [&](Index a, Index b) { return key(a) < key(b); });
    int32_t* indices = rows.indices + seat.signal * problem.width;
    T* values = rows.values + seat.signal * problem.width;
    std::fill_n(indices, problem.width, problem.A.n), std::fill_n(values, problem.width, T{0});
    for (const Index i : order) *indices++ = set.columns[i], *values++ = set.x[i];
    rows.residual_norms[seat.signal] = std::sqrt(2 * seat.evidence.loss) * seat.unit;
    rows.steps[seat.signal] = seat.count, rows.evidence[seat.signal] = seat.evidence;
    seat.need = Need::kSignal;
  }
};

// The operands are a matrix, or else its coordinates; and then the weights, y and the penalties.
ffi::Error SolveAll(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                    Index width, Index max_rounds, bool nonnegative, bool may_iterate, double rtol,
                    bool whole_gram, Index vector_bytes) {
  const Buffers b{args, results};
  const int last = args.size() - 1;
  return WithReal(b[last], [&](auto real) {
    using T = decltype(real);
    const Index m = b.Length(last - 1, 1), n = b.Length(last - 2, 0);
    const Index signals = b.Length(last, 0), entries = b[0].element_count();
    if (!signals) return;
    const Workers workers(pool, vector_bytes, signals * (entries + m + n));
    const Rows<T> rows{b.In<T>(last - 1), b.In<T>(last), signals,           b.Out<int32_t>(0),
                       b.Out<T>(1),       b.Out<T>(2),   b.Out<int32_t>(3), b.Out<Evidence<T>>(4)};
    const auto solve = [&](Columns<T>&& A) {
      const Options options{width, max_rounds, nonnegative, may_iterate, rtol};
      Batch<T>(workers, options, A, b.In<T>(last - 2), rows).Solve();
    };
    if (last == 3) return solve(DenseColumns<T>(workers, b.In<T>(0), m, n, whole_gram));
    const Coordinates<T> A{b.In<int32_t>(0), b.In<int32_t>(1), b.In<T>(2), entries, m, n};
    solve(SparseColumns<T>(workers, A));
  });
}

}  // namespace jcs::descend
