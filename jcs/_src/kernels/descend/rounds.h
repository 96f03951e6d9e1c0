// One signal's rounds: choose candidates, solve among them, and look at the other columns again.
#pragma once

#include "descend/active_set.h"
#include "descend/coordinates.h"

namespace jcs::descend {

// The fields of `Evidence` in __init__.py, and the gap that JAX will find from them.
template <typename T>
struct Evidence {
  T size, loss, cost, slackness, overshoot;

  T Gap() const {
    const T cut = 1 - 1 / overshoot;
    return cut * (2 * cut * loss + cost) + slackness;
  }

  bool Shows(T rtol) const { return Gap() <= rtol * (loss + cost); }
};

// What a thread lends to the signal that it works on.
template <typename T>
struct Tools {
  ActiveSet<T> active_set;
  CoordinateDescent<T> descent;
  Lines<T> scores, difference;
  std::unique_ptr<T[]> selection;
  std::vector<T> factors, misses, step;
  Indices order;
  std::vector<const T*> rows;

  explicit Tools(const Problem<T>& problem)
      : active_set(problem), descent(problem), scores(InLines(problem.A.n)),
        selection(new T[Selection<T, 16>::Room(problem.A.n) + kLine]) {}
};

enum class Need { kSignal, kPass, kChoice, kColumns, kNothing };

template <typename T>
class Rounds {
  // Past a few atoms descent is the quicker, and past many a factor costs too much.
  static constexpr Index kFewAtoms = 384, kManyAtoms = 2048;
  static constexpr Index kMostSweeps = 2000;
  static constexpr T kNear = 0.875;  // a column with this share of its limit may be a candidate

  enum class Solver { kExactIfSmall, kDescent, kExact };

  const Problem<T>& problem;
  const Columns<T>& A;
  Lines<T> y, y_correlations;  // the latter only beside a whole Gram matrix
  Lines<T> seen;               // the residual of the last pass
  Factored<T> factored;
  Solver solver;
  T penalty, last_gap;
  T doubt;             // widens the tolerance while rounding undoes the work of the rounds
  T drift;             // the most by which a unit column's correlation differs from the last pass's
  T reach;             // ‖x‖₁ over unit columns
  Evidence<T> inside;  // from the support alone
  Index sweeps;
  bool is_fresh;     // the last pass saw this residual
  bool is_coarse;    // descent has stalled, perhaps on the rounding of x
  bool is_complete;  // every column that may be a violator is a candidate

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
    const T largest = A.vectors.LargestMagnitude(given, A.m);
    const int most = std::numeric_limits<T>::max_exponent - 2;
    unit = std::ldexp(T{1}, largest > 0 ? std::clamp(std::ilogb(largest), -most, most) : 0);
    const T inverse = 1 / unit;
    std::fill(y.begin(), y.end(), T{0}), A.vectors.Add(given, inverse, y.data(), A.m);
    evidence.size = std::sqrt(A.vectors.Dot(y.data(), y.data(), A.m));
    signal = index, count = 0, penalty = given_penalty * inverse;
    StartWith(!problem.may_iterate ? Solver::kExact
              : A.is_sparse        ? Solver::kDescent
                                   : Solver::kExactIfSmall);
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
  void StartWith(Solver first) {
    evidence = inside = {evidence.size, evidence.size * evidence.size / 2, 0, 0, 1};
    set.columns.clear(), set.x.clear(), set.support = 0, factored.inverse.Clear();
    residual = y, doubt = 1, reach = 0, sweeps = kMostSweeps, last_gap = kInfinity<T>;
    solver = first, is_coarse = false, need = Need::kPass;
  }

  T Blur() const { return 4 * kEpsilon<T> * evidence.size; }

  // The excess that rounding y excuses. Beside a small penalty it could hide a far better answer.
  T Forgiven() const {
    return std::min(Blur(), 64 * std::sqrt(kEpsilon<T>) * penalty * problem.heaviest);
  }

  // The excess that is ignored: that which is forgiven, or less if the gap would show it.
  T Tolerance() const {
    const T harmless = problem.rtol / 8 * (inside.loss + inside.cost) / reach;
    const T least = 4 * kEpsilon<T> * std::sqrt(2 * inside.loss);
    return doubt * std::min(Blur(), std::max(harmless < Forgiven() ? harmless : Forgiven(), least));
  }

  // Below this penalty, the correlations of no ordinary residual are precise enough for a proof.
  bool IsWorthTrying() const {
    const T least = kEpsilon<T> * evidence.size / 16;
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
    if (A.gram && !set.support) y_correlations = correlations;
    const Index doubtful = Score(tools, kNear * penalty);
    // The more a pass costs beside a column, the more columns are taken to spare one.
    const Index share = std::min<Index>(A.n / (A.is_sparse ? 32 : 256), 512);
    const Index wanted = (A.gram ? 12 : 24) + share + set.support;
    Propose(tools, doubtful, doubtful ? wanted : 0);
  }

  // A pass is spared if the residual has moved so little that few columns are in doubt.
  void Screen(Tools<T>& tools) {
    tools.difference = residual;
    T* difference = tools.difference.data();
    A.vectors.Add(seen.data(), -1, difference, InLines(A.m));
    drift = std::sqrt(A.vectors.Dot(difference, difference, A.m)) + GramError(), is_fresh = false;
    const Index doubtful = drift < penalty * problem.heaviest ? Score(tools, penalty) : A.n;
    const Index few = A.is_sparse ? 0 : A.gram ? set.support * A.n / (4 * A.m) : A.n / 16;
    if (doubtful <= std::min(few, A.n / 2)) return Propose(tools, doubtful, doubtful);
    need = A.gram ? Need::kChoice : Need::kPass;
    if (!A.gram) return;
    // The correlations are those of y, less a row of the Gram matrix for each atom.
    tools.rows.clear();
    for (const Index j : set.columns) tools.rows.push_back(A.gram + j * A.n);
    correlations = y_correlations;
    const T* factors = OfColumns(set.x, tools);
    A.vectors.Subtract(tools.rows.data(), factors, set.support, A.n, correlations.data());
  }

  T GramError() const { return A.gram ? 16 * kEpsilon<T> * (evidence.size + reach) : 0; }

  // How many columns off the support may be violators.
  Index Score(Tools<T>& tools, T least) {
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
    for (Index i = 0; i < candidates.count; ++i) pulls[i] = correlations[candidates.at[i]];
    T excess = is_fresh ? Weigh() : 0;
    if (!is_fresh || (drift > 0 && excess <= Tolerance() + drift)) {
      A.Dots(candidates, residual.data(), pulls), excess = Weigh();
    }
    const bool is_done = solver == Solver::kDescent ? evidence.Shows(problem.rtol / 2)
                                                    : excess <= Tolerance();
    if (!(excess < kInfinity<T>)) return GiveUp();
    if (is_done && is_complete) return Finish(tools);
    if (count++ == problem.max_rounds) return GiveUp();
    solver == Solver::kDescent ? Descend(tools, excess) : SolveExactly(tools, excess);
  }

  // Values that are mere rounding error are cleared. At an optimum, that costs only their squares.
  void Finish(Tools<T>& tools) {
    T cleared = 0;
    for (Index i = set.support - 1; i >= 0; --i) {
      if (std::abs(set.x[i]) <= 4 * Blur()) cleared += std::abs(set.x[i]), set.Drop(i);
    }
    if (cleared > 0) {
      set.Describe(problem, penalty), Measure(tools);
      evidence.loss = inside.loss, evidence.slackness += cleared * cleared;
    }
    if (set.support > problem.width) GiveUp();
    need = Need::kNothing;
  }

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
      evidence.overshoot = std::max(evidence.overshoot, pull / (set.limits[i] + Forgiven()));
    }
    evidence.slackness += std::min(excess, Blur()) * reach;
    return excess;
  }

  void Descend(Tools<T>& tools, T excess) {
    const bool is_growing = excess > Blur();
    if (sweeps <= 0 || !(is_growing || evidence.Gap() < last_gap)) {
      if (is_complete && evidence.Shows(problem.rtol)) return Finish(tools);
      if (is_coarse || sweeps <= 0) {
        return set.support > kManyAtoms ? GiveUp() : StartWith(Solver::kExact);
      }
      is_coarse = true;
    }
    // While columns are still coming in, a rough answer will do.
    const T rough = is_growing ? std::min<T>(evidence.overshoot - 1, 1) / 64 : 0;
    const T share = std::max<T>(rough, problem.rtol / 8);
    last_gap = is_growing ? kInfinity<T> : evidence.Gap();
    tools.descent.Solve(set, residual.data(), share, Blur() / 64, sweeps);
    set.Describe(problem, penalty), Measure(tools);
    if (is_coarse) SharpenBySweeps(tools);
    Screen(tools);
  }

  // As `Sharpen`, with no factor.
  void SharpenBySweeps(Tools<T>& tools) {
    const T floor = kEpsilon<T> * std::sqrt(2 * inside.loss) / 64;
    tools.descent.Sharpen(set, residual.data(), floor);
    Lines<T> dual = residual;
    Measure(tools), residual.swap(dual);
    A.vectors.Add(residual.data(), -1, dual.data(), InLines(A.m));
    MeasureDual(tools), inside.slackness += A.vectors.Dot(dual.data(), dual.data(), A.m);
  }

  void SolveExactly(Tools<T>& tools, T excess) {
    const Index most = std::min(problem.width * 3 / 2 + 8, kManyAtoms);  // as some leave again
    const Index room = solver == Solver::kExact ? most : std::min(most, kFewAtoms);
    const T before = inside.loss + inside.cost, tolerance = Tolerance();
    // While violators wait outside, a slight one may only stand in for them, and leave again.
    const T ignored = is_complete ? tolerance : std::max(tolerance, excess / 16);
    const Outcome outcome = tools.active_set.Solve(set, factored, ignored, room);
    set.Describe(problem, penalty);
    if (outcome == Outcome::kCrowded && room < most) solver = Solver::kDescent, Measure(tools);
    else if (outcome != Outcome::kSolved || !Refine(tools)) return GiveUp();
    const bool is_futile = excess < 16 * tolerance && !(inside.loss + inside.cost < before);
    if (is_futile && (doubt *= 4) > 256) return GiveUp();
    Screen(tools);
  }

  // Newton steps from the residual itself remove the error of the Gram matrix.
  bool Refine(Tools<T>& tools) {
    std::vector<T>&x = set.x, &step = tools.step;
    T last = kInfinity<T>;
    for (Index turn = 0; turn < 16; ++turn) {
      Measure(tools), step.resize(set.support);
      factored.inverse.Solve(A.vectors, tools.misses.data(), step.data());
      T length = 0;
      for (const T part : step) length = std::max(length, std::abs(part));
      const bool is_stuck = !(length < last / 2), is_exact = is_stuck || length <= Blur();
      if (is_stuck && !(length < std::sqrt(kEpsilon<T>) * evidence.size)) return false;
      last = length;
      for (Index i = set.support - 1; i >= 0; --i) {
        const T sign = std::copysign(T{1}, x[i]);
        if (!is_exact) x[i] += step[i];
        if (sign * x[i] > 0) continue;
        factored.Drop(A.vectors, i, set.support), set.Drop(i), last = kInfinity<T>;
      }
      if (last == kInfinity<T>) set.Describe(problem, penalty);
      else if (is_exact) return inside.Shows(problem.rtol / 4) || Sharpen(tools);
    }
    return false;
  }

  // A step that is too small for x to take still moves the residual to a better dual point.
  bool Sharpen(Tools<T>& tools) {
    T distance = 0;  // squared
    for (Index i = 0; i < set.support; ++i) distance += tools.step[i] * tools.misses[i];
    A.Subtract(set.Support(), OfColumns(tools.step, tools), residual.data());
    MeasureDual(tools), inside.slackness += std::abs(distance);
    return true;
  }

  // Coefficients of the support's unit columns, as those of A's own.
  const T* OfColumns(const std::vector<T>& values, Tools<T>& tools) const {
    tools.factors.resize(set.support);
    for (Index i = 0; i < set.support; ++i) tools.factors[i] = values[i] * set.scales[i];
    return tools.factors.data();
  }

  void Measure(Tools<T>& tools) {
    residual = y;
    A.Subtract(set.Support(), OfColumns(set.x, tools), residual.data());
    inside.loss = A.vectors.Dot(residual.data(), residual.data(), A.m) / 2;
    MeasureDual(tools);
  }

  // By how much the support misses the conditions of optimality.
  void MeasureDual(Tools<T>& tools) {
    A.Dots(set.Support(), residual.data(), set.correlations.data());
    inside = {evidence.size, inside.loss, 0, 0, 1}, reach = 0, tools.misses.resize(set.support);
    const T forgiven = Forgiven();
    for (Index i = 0; i < set.support; ++i) {
      const T size = std::abs(set.x[i]), limit = set.limits[i];
      const T correlation = set.correlations[i] *= set.scales[i];
      tools.misses[i] = correlation - std::copysign(limit, set.x[i]);
      inside.cost += size * limit, inside.slackness += size * std::abs(tools.misses[i]);
      inside.overshoot = std::max(inside.overshoot, problem.Pull(correlation) / (limit + forgiven));
      reach += size;
    }
  }
};

}  // namespace jcs::descend
