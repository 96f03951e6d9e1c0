"""Single-coil MRI: a picture from a quarter of its Fourier coefficients."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage

import jcs

photo = skimage.transform.downscale_local_mean(skimage.data.camera(), 4) / 255
rows = jcs.variable_density(jax.random.key(0), photo.shape, photo.size // 4)
A = jcs.fourier(photo.shape)[rows]
y = A @ photo.ravel() + 0.01 * jax.random.normal(jax.random.key(1), rows.shape, A.dtype)

found = jcs.check(jcs.total_variation(A, y, 0.002, shape=photo.shape, real=True))
psnr = jcs.metrics.psnr(photo.ravel(), found)
print(f"{psnr:.1f} dB in {found.steps} iterations")
pictures = np.hstack([x.real.reshape(photo.shape) for x in (photo, A.H @ y, found.x)])
plt.imsave("mri.png", pictures.repeat(2, 0).repeat(2, 1), vmin=0, vmax=1, cmap="gray")
