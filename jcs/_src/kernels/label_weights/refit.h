// Ridge regression of each label on its own features, by conjugate gradients in float64.
#pragma once

#include <cmath>

#include "label_weights/lists.h"

namespace jcs::label_weights {

constexpr Index kAhead = 6;

// A feature, whose entries are times the roots of their rows' weights.
struct Column {
  Index start, end;
  double mean, inverse;  // `inverse` is that of the diagonal of the normal equations
};

struct Unknown : Column {
  double weight, residual, direction, image;
};

struct alignas(kLine) Workspace {
  std::vector<double> rows;  // zero between uses
  std::vector<Unknown> unknowns;
};

inline ffi::Error Refit(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                        Index labels, bool intercept, double rtol, Index max_steps,
                        Index vector_bytes) {
  const Buffers in{args, results};
  return WithReal(in[2], [&](auto real) {
    using T = decltype(real);
    const Training<T> t(in);
    const Index features = in.Length(7, 0), k = in.Length(7, 1);
    const double l2 = *in.In<T>(8);
    T *const weights = in.Out<T>(0), *const intercepts = in.Out<T>(1), *const open = in.Out<T>(2);
    std::vector<double> roots(t.weights, t.weights + t.rows);
    for (double& root : roots) root = std::sqrt(root);
    const Lists<double> X(t.x_cols, t.x_rows, t.x_entries, features, t.rows,
                          [&](Index e) { return t.x[e] * roots[t.x_rows[e]]; });
    const Lists<double> Y(t.y_cols, t.y_rows, t.y_entries, labels, t.rows,
                          [&](Index e) { return t.y[e] * roots[t.y_rows[e]]; });
    const auto mean_of = [&](const Lists<double>& M, Index list) {
      double sum = 0;
      if (intercept) M.Each(list, [&](Index row, double value) { sum += roots[row] * value; });
      return sum / t.total;
    };

    std::vector<Column> columns(features);
    std::vector<int32_t> owners(features * k);
    for (Index j = 0; j < features; ++j) {
      double squares = 0;
      X.Each(j, [&](Index, double x) { squares += x * x; });
      const double mean = mean_of(X, j), spread = squares - t.total * mean * mean;
      columns[j] = {X.starts[j], X.starts[j + 1], mean, spread > 0x1p-46 * squares ? 1 / (spread + l2) : 0};
      std::fill_n(&owners[j * k], k, j);
    }
    // For each label its features, each with one more than its slot.
    const Lists<int32_t> own(in.In<int32_t>(7), owners.data(), features * k, labels, features,
                             [&](Index e) { return columns[owners[e]].inverse ? 1 + e % k : 0; });
    Index widest = 0;
    for (Index label = 0; label < labels; ++label) widest = std::max(widest, own.Length(label));
    std::fill_n(weights, features * k, 0);

    const Index work = 8 * (X.starts.back() * k + labels);
    const Workspace blank{std::vector<double>(t.rows), std::vector<Unknown>(widest)};
    RunEach(Workers(pool, vector_bytes, work), labels, work, blank,
            [&](Index label, Workspace& space) {
      const Index width = own.Length(label);
      const int32_t* const used = own.places.data() + own.starts[label];
      double* const u = space.rows.data();
      Unknown* const w = space.unknowns.data();
      const int32_t* const places = X.places.data();
      const double* const values = X.values.data();
      // A label's columns are short and scattered, so those to come are fetched ahead.
      const auto each_column = [&](auto visit) {
        for (Index i = 0; i < width; ++i) {
          const Index next = w[std::min(i + kAhead, width - 1)].start;
          __builtin_prefetch(places + next), __builtin_prefetch(values + next);
          __builtin_prefetch(values + next + kLine / sizeof(double));
          visit(w[i]);
        }
      };
      // The centred column's product with u, whose weighted sum is `sum`.
      const auto correlation = [&](const Column& c, double sum) {
        double even = 0, odd = 0;
        Index e = c.start;
        for (; e + 1 < c.end; e += 2) {
          even += values[e] * u[places[e]], odd += values[e + 1] * u[places[e + 1]];
        }
        return even + odd + (e < c.end ? values[e] * u[places[e]] : 0) - c.mean * sum;
      };

      double offset = mean_of(Y, label), now = 0;
      Index entries = 0;
      for (Index i = 0; i < width; ++i) w[i] = {columns[used[i]], 0, 0, 0, 0};
      Y.Each(label, [&](Index row, double y) { u[row] += y; });
      each_column([&](Unknown& c) {
        c.residual = correlation(c, t.total * offset);
        now += c.residual * c.residual * c.inverse, entries += c.end - c.start;
      });
      Y.Each(label, [&](Index row, double) { u[row] = 0; });

      const double goal = rtol * rtol * now;
      double last = now;
      for (Index step = 0; step < max_steps && now > goal; ++step) {
        double sum = 0, curvature = 0;
        each_column([&, kept = now / last](Unknown& c) {
          const double d = c.direction = c.residual * c.inverse + kept * c.direction;
          for (Index e = c.start; e < c.end; ++e) u[places[e]] += values[e] * d;
          sum += t.total * c.mean * d;
        });
        each_column([&](Unknown& c) {
          c.image = correlation(c, sum) + l2 * c.direction, curvature += c.direction * c.image;
        });
        if (8 * entries > t.rows) {
          std::fill_n(u, t.rows, 0);
        } else {
          each_column([&](Unknown& c) { for (Index e = c.start; e < c.end; ++e) u[places[e]] = 0; });
        }
        if (!(curvature > 0)) break;
        const double length = now / curvature;
        last = now, now = 0;
        for (Unknown* c = w; c < w + width; ++c) {
          c->weight += length * c->direction, c->residual -= length * c->image;
          now += c->residual * c->residual * c->inverse;
        }
      }
      for (Index i = 0; i < width; ++i) {
        const T weight = weights[used[i] * k + own.values[own.starts[label] + i] - 1] = w[i].weight;
        offset -= w[i].mean * weight;
      }
      intercepts[label] = offset, open[label] = now > goal;
    });
  });
}

}  // namespace jcs::label_weights
