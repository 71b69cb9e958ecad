"""Standard errors of a fitted mixture, from the observed information."""

import numpy as np

from modelkit.estimators.mixture.em import e_step
from modelkit.numerics.arrays import FloatArray, require_memory
from modelkit.numerics.normal_mixture import Normals
from modelkit.numerics.optimise import jacobian


def standard_errors(points: FloatArray, fit: Normals, common: bool) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """Those of the weights, means and standard deviations; None if the likelihood is not curved in every direction.

    The parameters are local, which makes them all of a size: πₖ ∝ π̂ₖ·exp(aₖ) with a₁ = 0, μₖ = μ̂ₖ + Lₖbₖ and
    Σₖ = Lₖ(I + Cₖ + Cₖ')Lₖ', where LₖLₖ' is the fitted covariance and Cₖ is triangular.
    """
    (count, d), roots = fit.means.shape, np.linalg.cholesky(fit.covariances)
    rows, columns = np.tril_indices(d)
    shapes = 1 if common else count
    size = count - 1 + count * d + shapes * len(rows)
    require_memory(4 * size**2, f"The information matrix of {size:,} parameters", "Read the estimates in `components`.")

    def moved(parameters: FloatArray) -> Normals:
        a, b, c = np.split(parameters, [count - 1, count - 1 + count * d])
        weights, C = fit.weights * np.exp(np.append(0, a)), np.zeros((shapes, d, d))
        C[:, rows, columns] = c.reshape(shapes, -1)
        means = fit.means + (roots @ b.reshape(count, d, 1))[:, :, 0]
        return Normals(weights / weights.sum(), means, roots @ (np.eye(d) + C + C.mT) @ roots.mT)

    def score(parameters: FloatArray) -> FloatArray:
        normals = moved(parameters)
        sizes, sums, squares, _ = e_step(points, normals)
        left = roots.mT @ np.linalg.inv(normals.covariances)
        of_shapes = (left @ (squares - sizes[:, None, None] * normals.covariances) @ left.mT)[:, rows, columns]
        of_weights, of_means = (sizes - len(points) * normals.weights)[1:], left @ sums[:, :, None]
        return np.concatenate([of_weights, of_means.ravel(), of_shapes.sum(axis=0) if common else of_shapes.ravel()])

    def reported(parameters: FloatArray) -> FloatArray:
        normals = moved(parameters)
        return np.concatenate([normals.weights, normals.means.ravel(), normals.sds.ravel()])

    information = -jacobian(score, np.zeros(size))
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    if not values[0] > 1e-9 * values[-1]:
        return None
    se = np.linalg.norm(jacobian(reported, np.zeros(size)) @ vectors / np.sqrt(values), axis=1)
    return se[:count], se[count : count + count * d].reshape(count, d), se[count + count * d :].reshape(count, d)
