// Ridge regression of each label on its own features, by conjugate gradients in float64.
#pragma once

#include <cmath>

#include "label_weights/lists.h"

namespace jcs::label_weights {

// A feature, with its rows times the roots of their weights.
struct Column {
  double mean, inverse;  // `inverse` is that of the diagonal of the normal equations
};

struct Unknown {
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
      columns[j] = {mean, spread > 0x1p-46 * squares ? 1 / (spread + l2) : 0};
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
      // The centred column's product with u, whose weighted sum is `sum`.
      const auto correlation = [&](Index j, double sum) {
        double product = 0;
        X.Each(j, [&](Index row, double x) { product += x * u[row]; });
        return product - columns[j].mean * sum;
      };
      const auto energy = [&] {
        double sum = 0;
        for (Index i = 0; i < width; ++i) sum += w[i].residual * w[i].residual * columns[used[i]].inverse;
        return sum;
      };

      double offset = mean_of(Y, label);
      Index entries = 0;
      Y.Each(label, [&](Index row, double y) { u[row] += y; });
      for (Index i = 0; i < width; ++i) {
        w[i] = {0, correlation(used[i], t.total * offset), 0, 0}, entries += X.Length(used[i]);
      }
      Y.Each(label, [&](Index row, double) { u[row] = 0; });

      double now = energy(), last = now;
      const double goal = rtol * rtol * now;
      for (Index step = 0; step < max_steps && now > goal; ++step) {
        double sum = 0, curvature = 0;
        for (Index i = 0; i < width; ++i) {
          const Column column = columns[used[i]];
          const double d = w[i].direction = w[i].residual * column.inverse + now / last * w[i].direction;
          X.Each(used[i], [&](Index row, double x) { u[row] += x * d; });
          sum += t.total * column.mean * d;
        }
        for (Index i = 0; i < width; ++i) {
          w[i].image = correlation(used[i], sum) + l2 * w[i].direction;
          curvature += w[i].direction * w[i].image;
        }
        if (8 * entries > t.rows) std::fill_n(u, t.rows, 0);
        else for (Index i = 0; i < width; ++i) X.Each(used[i], [&](Index row, double) { u[row] = 0; });
        if (!(curvature > 0)) break;
        for (Index i = 0; i < width; ++i) {
          w[i].weight += now / curvature * w[i].direction;
          w[i].residual -= now / curvature * w[i].image;
        }
        last = now, now = energy();
      }
      for (Index i = 0; i < width; ++i) {
        const T weight = weights[used[i] * k + own.values[own.starts[label] + i] - 1] = w[i].weight;
        offset -= columns[used[i]].mean * weight;
      }
      intercepts[label] = offset, open[label] = now > goal;
    });
  });
}

}  // namespace jcs::label_weights
