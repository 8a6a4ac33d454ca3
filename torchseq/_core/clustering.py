"""K-means, for starting values."""

import numpy as np
import torch
from torch import Tensor

from torchseq._core.sampling import draw_seed

_MOST_POINTS = 20_000


def cluster(
    points: Tensor, count: int, generator: torch.Generator | None, tries: int = 3
) -> Tensor:
    """``[N]``: the cluster, from 0 to ``count - 1``, of each of ``points``, ``[N, F]``.

    Columns are standardised first, and a NaN counts as its column's mean. No cluster is empty
    unless there are fewer points than clusters.
    """
    if count == 1 or len(points) <= count:
        return torch.arange(len(points), device=points.device) % count
    from sklearn.cluster import KMeans

    values = points.detach().cpu().double()
    values = (values - values.nanmean(0)).nan_to_num_(0.0)
    spread = values.square().mean(0).sqrt()
    standard = (values / spread.masked_fill(spread == 0, 1.0)).numpy()
    seed = draw_seed(generator)
    random = np.random.default_rng(seed)
    # Equal points can then be shared among clusters, when there are too few distinct ones.
    standard[:, 0] += 1e-4 * random.standard_normal(len(standard))
    sample = standard[random.permutation(len(standard))[: max(_MOST_POINTS, 10 * count)]]
    means = KMeans(count, n_init=tries, max_iter=50, tol=1e-3, random_state=seed).fit(sample)
    return torch.from_numpy(means.predict(standard)).long().to(points.device)
