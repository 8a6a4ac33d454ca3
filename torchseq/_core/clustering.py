"""K-means, for starting values."""

import numpy as np
import torch
from torch import Tensor

from torchseq._core.sampling import draw_seed, starts_vary

_MOST_POINTS = 20_000
_POINTS_PER_CLUSTER = 200


def cluster(
    points: Tensor, count: int, generator: torch.Generator | None, rough: bool = False
) -> Tensor:
    """``[N]``: the cluster, from 0 to ``count - 1``, of each of ``points``, ``[N, F]``.

    Columns are standardised first, and a NaN counts as its column's mean. No cluster is empty
    unless there are fewer points than clusters. A ``rough`` result comes from one try on a small
    sample, which may miss a rare cluster.
    """
    if count == 1 or len(points) <= count:
        return torch.arange(len(points), device=points.device) % count
    from sklearn.cluster import KMeans

    values = points.detach().cpu().double()
    centre = values.mean(0)
    values = (values - (values.nanmean(0) if centre.isnan().any() else centre)).nan_to_num_(0.0)
    spread = values.square().mean(0).sqrt()
    standard = (values / spread.masked_fill(spread == 0, 1.0)).numpy()
    seed = draw_seed(generator)
    random = np.random.default_rng(seed)
    # Equal points can then be shared among clusters, when there are too few distinct ones.
    standard[:, 0] += 1e-4 * random.standard_normal(len(standard))
    size = max(0 if rough else _MOST_POINTS, _POINTS_PER_CLUSTER * count)
    sample = standard[random.permutation(len(standard))[:size]]
    means = KMeans(count, n_init=1 if rough else 3, max_iter=50, tol=1e-3, random_state=seed)
    if starts_vary():  # Run to the end, k-means would find much the same clusters every time.
        means.set_params(n_init=1, max_iter=1, init="random" if seed % 2 else "k-means++")
    means.fit(sample)
    centres = torch.from_numpy(means.cluster_centers_)
    closeness = torch.addmm(-0.5 * centres.square().sum(1), torch.from_numpy(standard), centres.T)
    return closeness.argmax(1).to(points.device)
