"""Remark 2: a ridge term that steadies the bias correction."""

from dataclasses import replace

import numpy as np

from modac.glm import Quadratic


def add_ridge(quadratic: Quadratic, tau: float, weight: float) -> Quadratic:
    """Replace J by ``J + n tau I``, with n the rows' total `weight`. The score stays as it is."""
    raw = quadratic.to_raw(np.eye(len(quadratic.point)))
    return replace(quadratic, gram=quadratic.gram + tau * weight * (raw.T @ raw))
