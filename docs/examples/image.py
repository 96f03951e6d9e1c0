"""Recovers a 256×256 photograph from 30% as many measurements as it has pixels."""

import resource
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage

import jcs

photo = skimage.transform.downscale_local_mean(skimage.data.camera(), 2) / 255
n = photo.size

measure = jcs.srht(jax.random.key(0), round(0.3 * n), n)
basis = jcs.wavelet(photo.shape, family="db4")
y = measure @ photo.ravel()
found = jcs.check(jcs.basis_pursuit(measure @ basis, y, rtol=1e-3))

# The rows of `measure` have squared norm n/m, so this is the least-squares solution.
adjoint = measure.T @ y * len(y) / n
pictures = {"Original": photo, "Adjoint": adjoint, "Basis pursuit": basis @ found.x}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
psnr = {}
for ax, (title, pixels) in zip(axes, pictures.items(), strict=True):
    pixels = np.asarray(pixels, float).reshape(photo.shape)
    if title != "Original":
        psnr[title] = skimage.metrics.peak_signal_noise_ratio(photo, pixels, data_range=1)
        title = f"{title}: {psnr[title]:.1f} dB"
        print(title)
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])

if __name__ == "__main__":
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "image.png", dpi=90)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{found.steps} iterations, peak memory {peak:.0f} MB")
