// One signal's rounds: choose candidates, solve among them, and look at the other columns again.
#pragma once

#include "descend/active_set.h"
#include "descend/coordinates.h"

namespace jcs::descend {

// The fields of `Evidence` in __init__.py, and the gap that JAX will find from them.
template <typename T>
struct Evidence {
  T size, loss, cost, slackness, overshoot;

  bool Shows(T rtol) const {
    const T cut = 1 - 1 / overshoot;
    return cut * (cut * loss + cost) + slackness <= rtol * (loss + cost);
  }
};

// What a thread lends to the signal that it works on.
template <typename T>
struct Tools {
  ActiveSet<T> active_set;
  CoordinateDescent<T> descent;
  Lines<T> scores, difference;
  std::unique_ptr<T[]> selection;
  std::vector<T> factors, misses;
  Indices order;
  std::vector<const T*> rows;

  explicit Tools(const Problem<T>& problem)
      : active_set(problem), descent(problem), scores(InLines(problem.A.n)),
        selection(new T[Selection<T, 16>::Room(problem.A.n) + kLine]) {}
};

enum class Need { kSignal, kPass, kChoice, kColumns, kNothing };

template <typename T>
class Rounds {
  static constexpr Index kMostFactored = 384;  // atoms, beyond which descent is the quicker
  static constexpr Index kMostSweeps = 3000;
  static constexpr T kNear = 0.75;  // a column with this share of its limit may be a candidate

  const Problem<T>& problem;
  const Columns<T>& A;
  Lines<T> y, seen;  // `seen` is the residual of the last pass
  Factored<T> factored;
  T penalty, tolerance;
  T drift;           // the most by which a unit column's correlation differs from the last pass's
  T reach;           // ‖x‖₁ over unit columns
  Evidence<T> inside;  // from the support alone
  Index sweeps;
  bool iterates, is_fresh, is_complete;  // the last says that no other column can be a violator

 public:
  Need need = Need::kSignal;
  Index signal, count;
  T unit;  // what y was divided by
  Lines<T> residual, correlations;
  WorkingSet<T> set;
  Evidence<T> evidence;

  explicit Rounds(const Problem<T>& problem)
      : problem(problem), A(problem.A), y(InLines(A.m)), correlations(InLines(A.n)) {}

  void Begin(Index index, const T* given, T given_penalty) {
    T largest = 0;
    for (Index i = 0; i < A.m; ++i) largest = std::max(largest, std::abs(given[i]));
    const int most = std::numeric_limits<T>::max_exponent - 2;
    unit = std::ldexp(T{1}, largest > 0 ? std::clamp(std::ilogb(largest), -most, most) : 0);
    const T inverse = 1 / unit;
    for (Index i = 0; i < A.m; ++i) y[i] = given[i] * inverse;
    const T square = A.vectors.Dot(y.data(), y.data(), A.m);
    evidence = inside = {std::sqrt(square), square / 2, 0, 0, 1};
    residual = y, penalty = given_penalty * inverse, tolerance = Blur();
    set.columns.clear(), set.x.clear(), set.support = 0, factored.inverse.Clear();
    signal = index, count = 0, reach = 0, sweeps = kMostSweeps;
    iterates = problem.may_iterate && A.is_sparse, need = Need::kPass;
  }

  // Works until it needs a pass or columns, which all signals get together.
  void Work(Tools<T>& tools) {
    if (need == Need::kChoice && !count && !IsWorthTrying()) return GiveUp();
    while (need == Need::kChoice || (need == Need::kColumns && IsFetched())) {
      need == Need::kChoice ? Choose(tools) : Round(tools);
    }
  }

  void GiveUp() { evidence.overshoot = kInfinity<T>, set.support = 0, need = Need::kNothing; }

 private:
  T Blur() const { return 4 * kEpsilon<T> * evidence.size; }

  // Rounding x moves the correlations by about ε‖y‖, which a smaller penalty could not outweigh.
  bool IsWorthTrying() const {
    const T least = std::sqrt(kEpsilon<T>) * evidence.size / 16;
    return problem.is_sound && penalty * problem.heaviest > least && penalty < kInfinity<T> &&
           penalty * kEpsilon<T> > std::numeric_limits<T>::min();
  }

  bool IsFetched() const {
    const auto is_fetched = [&](Index j) { return A.is_fetched[j]; };
    return std::all_of(set.columns.begin() + set.support, set.columns.end(), is_fetched);
  }

  // After a pass, the candidates are the columns nearest to entering.
  void Choose(Tools<T>& tools) {
    seen = residual, drift = GramError(), is_fresh = true;
    const Index doubtful = Score(tools, kNear * penalty);
    const Index wanted = std::max(std::clamp<Index>(A.n / 32, 32, 512), set.support);
    Propose(tools, doubtful, doubtful ? wanted : 0);
  }

  // A pass is spared if the residual has moved so little that few columns are in doubt.
  void Screen(Tools<T>& tools) {
    tools.difference = residual;
    T* difference = tools.difference.data();
    A.vectors.Add(seen.data(), -1, difference, InLines(A.m));
    drift = std::sqrt(A.vectors.Dot(difference, difference, A.m)) + GramError(), is_fresh = false;
    const Index doubtful = drift < penalty * problem.heaviest ? Score(tools, penalty) : A.n;
    const Index few = A.is_sparse ? 0 : A.gram ? set.support * A.n / (4 * A.m) : A.n / 32;
    if (doubtful <= std::min(few, A.n / 2)) return Propose(tools, doubtful, doubtful);
    need = A.gram ? Need::kChoice : Need::kPass;
    if (!A.gram) return;
    // The correlations are those of y, less a row of the Gram matrix for each atom.
    tools.rows.clear();
    for (const Index j : set.columns) tools.rows.push_back(A.gram + j * A.n);
    correlations = first;
    A.vectors.Subtract(tools.rows.data(), Coefficients(tools), set.support, A.n, correlations.data());
  }

  Lines<T> first;

  T GramError() const { return A.gram ? 16 * kEpsilon<T> * (evidence.size + reach) : 0; }

  // How many columns off the support may be violators.
  Index Score(Tools<T>& tools, T least) {
    if (A.gram && !count && is_fresh) first = correlations;
    T* scores = tools.scores.data();
    Index doubtful =
        A.vectors.Scores(correlations.data(), problem.norms.data(), problem.inverse_weights.data(),
                         drift, problem.nonnegative, least, penalty, InLines(A.n), scores);
    for (const Index j : set.columns) doubtful -= scores[j] > penalty, scores[j] = -1;
    return doubtful;
  }

  void Propose(Tools<T>& tools, Index doubtful, Index wanted) {
    if (wanted) {
      A.vectors.Top(tools.scores.data(), A.n, wanted, Aligned(tools.selection.get()), set.columns);
    }
    is_complete = doubtful <= wanted, need = Need::kColumns;
  }

  void Round(Tools<T>& tools) {
    set.Describe(problem, penalty);
    const Some candidates = set.Candidates();
    T* pulls = set.correlations.data() + set.support;
    for (Index i = 0; is_fresh && i < candidates.count; ++i) pulls[i] = correlations[candidates.at[i]];
    T excess = is_fresh ? Weigh() : 0;
    if (!is_fresh || (drift > 0 && excess <= tolerance + drift)) {
      A.Dots(candidates, residual.data(), pulls), excess = Weigh();
    }
    const bool is_done = iterates ? evidence.Shows(problem.rtol / 2) : excess <= tolerance;
    if (!(excess < kInfinity<T>)) return GiveUp();
    if (is_done && is_complete) return set.support > problem.width ? GiveUp() : Finish();
    if (count++ == problem.max_rounds || sweeps <= 0) return GiveUp();

    const T before = inside.loss + inside.cost;
    if (!(iterates ? Descend(tools, excess) : SolveExactly(tools))) return GiveUp();
    // Where rounding undoes a round's work, the next ones ask for less.
    const bool is_futile = excess < 16 * tolerance && !(inside.loss + inside.cost < before);
    if (is_futile && !iterates && (tolerance *= 4) > 256 * Blur()) return GiveUp();
    Screen(tools);
  }

  void Finish() { need = Need::kNothing; }

  // Brings the candidates' correlations to unit length, and into the evidence. Returns their worst
  // excess, which is infinite if a faint column has one.
  T Weigh() {
    T excess = 0;
    evidence = inside;
    for (Index i = set.support; i < set.size(); ++i) {
      const T raw = set.correlations[i], weight = problem.weights[set.columns[i]];
      if (set.scales[i] == 0 && problem.Pull(raw) > penalty * weight) return kInfinity<T>;
      const T pull = problem.Pull(set.correlations[i] = raw * set.scales[i]);
      excess = std::max(excess, pull - set.limits[i]);
      evidence.overshoot = std::max(evidence.overshoot, pull / (set.limits[i] + Blur()));
    }
    evidence.slackness += std::min(excess, Blur()) * reach;
    return excess;
  }

  bool Descend(Tools<T>& tools, T excess) {
    // While columns are still coming in, a rough answer will do.
    const T rough = excess > tolerance ? std::min<T>(evidence.overshoot - 1, 1) / 64 : 0;
    const T share = std::max<T>(rough, problem.rtol / 8);
    tools.descent.Solve(set, residual.data(), share, Blur() / 64, sweeps);
    set.Describe(problem, penalty), Measure(tools);
    return true;
  }

  bool SolveExactly(Tools<T>& tools) {
    const Index most = problem.width + problem.width / 2 + 8;  // some may leave again
    const Index room = problem.may_iterate ? std::min(most, kMostFactored) : most;
    const Outcome outcome = tools.active_set.Solve(set, factored, tolerance, room);
    set.Describe(problem, penalty);
    if (outcome == Outcome::kSolved) return Refine(tools);
    iterates = outcome == Outcome::kCrowded && room < most;
    if (iterates) Measure(tools);
    return iterates;
  }

  // Newton steps from the residual itself remove the error of the Gram matrix.
  bool Refine(Tools<T>& tools) {
    std::vector<T>& x = set.x;
    T last = kInfinity<T>;
    for (Index turn = 0; turn < 16; ++turn) {
      Measure(tools);
      T *step = tools.factors.data(), length = 0;
      factored.inverse.Solve(A.vectors, tools.misses.data(), step);
      for (Index i = 0; i < set.support; ++i) length = std::max(length, std::abs(step[i]));
      const bool is_stuck = !(length < last / 2);
      if (is_stuck && !(length < std::sqrt(kEpsilon<T>) * evidence.size)) return false;
      const bool is_exact = is_stuck || (length <= Blur() && inside.Shows(problem.rtol / 4));
      last = length;
      for (Index i = set.support - 1; i >= 0; --i) {
        const T sign = std::copysign(T{1}, x[i]);
        if (!is_exact) x[i] += step[i];
        if (sign * x[i] > 4 * Blur()) continue;
        factored.Drop(A.vectors, i, set.support--), last = kInfinity<T>;
        x[i] = x.back(), x.pop_back(), set.columns[i] = set.columns.back(), set.columns.pop_back();
      }
      if (last == kInfinity<T>) set.Describe(problem, penalty);
      else if (is_exact) return true;
    }
    return false;
  }

  const T* Coefficients(Tools<T>& tools) const {
    tools.factors.resize(set.support);
    for (Index i = 0; i < set.support; ++i) tools.factors[i] = set.x[i] * set.scales[i];
    return tools.factors.data();
  }

  // The residual afresh, and by how much the support misses the conditions of optimality.
  void Measure(Tools<T>& tools) {
    residual = y, tools.misses.resize(set.support);
    A.Subtract(set.Support(), Coefficients(tools), residual.data());
    A.Dots(set.Support(), residual.data(), set.correlations.data());
    const T loss = A.vectors.Dot(residual.data(), residual.data(), A.m) / 2;
    inside = {evidence.size, loss, 0, 0, 1}, reach = 0;
    for (Index i = 0; i < set.support; ++i) {
      const T size = std::abs(set.x[i]), limit = set.limits[i];
      const T correlation = set.correlations[i] *= set.scales[i];
      tools.misses[i] = correlation - std::copysign(limit, set.x[i]);
      inside.cost += size * limit, inside.slackness += size * std::abs(tools.misses[i]);
      inside.overshoot = std::max(inside.overshoot, problem.Pull(correlation) / (limit + Blur()));
      reach += size;
    }
  }
};

}  // namespace jcs::descend
