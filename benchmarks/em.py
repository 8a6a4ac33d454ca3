"""Time EM on spoken digits beside hmmlearn: ten left-to-right mixture HMMs, ten iterations each.

python benchmarks/em.py path/to/free-spoken-digit-dataset [--device cuda]

hmmlearn is handed torchseq's starting values and spared its own k-means. torchseq's time includes
the start and Lightning, but not imports or compilation.
"""

import time

import numpy as np
import torch
from hmmlearn.hmm import GMMHMM
from threadpoolctl import threadpool_limits
from timing import (
    DEVICE,
    clock,
    describe_machine,
    label,
    noting_backends,
    on_device,
    parser_for,
    show,
)

import torchseq
from torchseq import HMM, emissions
from torchseq.recipes.spoken_digits import FEATURES, SpokenDigits

STATES, ITERATIONS = 6, 10


def new_model(components):
    torch.manual_seed(0)
    emission = emissions.GaussianMixture(STATES, FEATURES, components)
    return HMM(STATES, emission, topology="left_to_right").to(DEVICE)


def ours(sequences, components):
    model, sequences, start = new_model(components), on_device(sequences), clock()
    with noting_backends():
        model.initialize(sequences)
        history = torchseq.fit(model, sequences, max_epochs=ITERATIONS, tolerance=0, progress=False)
    return clock() - start, history.log_likelihood


class Started(GMMHMM):
    def _init(self, x, lengths=None):
        self.n_features = x.shape[1]
        self._init_covar_priors()
        self._fix_priors_shape()


def theirs(sequences, components, implementation):
    model = new_model(components)
    model.initialize(on_device(sequences))
    model.cpu().double()
    peer = Started(
        STATES, components, n_iter=ITERATIONS, tol=-np.inf, implementation=implementation
    )
    peer.startprob_, peer.transmat_, peer.weights_, peer.means_, peer.covars_ = (
        part.detach().numpy()
        for part in (
            model.initial_probs,
            model.transition_matrix,
            model.emission.weights,
            model.emission.means,
            model.emission.covariances,
        )
    )
    frames, start = torch.cat(sequences).double().numpy(), time.perf_counter()
    peer.fit(frames, [len(row) for row in sequences])
    return time.perf_counter() - start, list(peer.monitor_.history)


def fastest_settings(sequences, components):
    """hmmlearn's quickest arithmetic and thread count, on one digit."""
    times = {}
    for implementation in ("log", "scaling"):
        for threads in {1, torch.get_num_threads()}:
            try:
                with threadpool_limits(threads):
                    times[implementation, threads] = theirs(sequences, components, implementation)[
                        0
                    ]
            except ValueError:  # The scaled recursion underflowed.
                break
    return min(times, key=times.get)


def compare(digits, components):
    for sequences in digits:  # Which kernels are needed, and so compiled, depends on the data.
        ours(sequences, components)
    implementation, threads = fastest_settings(digits[0], components)
    totals = np.zeros(2)
    for sequences in digits:
        own_time, own = ours(sequences, components)
        with threadpool_limits(threads):
            peer_time, peer = theirs(sequences, components, implementation)
        # hmmlearn takes a mixture's variances about its old means, so the runs drift apart.
        assert np.isclose(own[0], peer[0], rtol=1e-5), (own, peer)
        assert np.isclose(own[-1], peer[-1], rtol=1e-2), (own, peer)
        totals += own_time, peer_time
    settings = f"{implementation}, {threads} thread{'s' * (threads > 1)}"
    own, peer = totals
    return [components, f"{own:.2f}", f"{peer:.1f} ({settings})", f"{peer / own:.0f}×"]


def main(root):
    data = SpokenDigits(root)
    items = [*data.split("train"), *data.split("validation")]
    digits = [[i["observations"] for i in items if i["labels"][0] == digit] for digit in range(10)]
    frames = sum(len(item["observations"]) for item in items)
    show(
        f"EM on {len(items)} recordings, {frames} frames (s)",
        ["Gaussians a state", "torchseq", label("hmmlearn"), "Lead"],
        [compare(digits, components) for components in (4, 8)],
    )


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("root", help="a copy of the Free Spoken Digit Dataset")
    describe_machine()
    main(parser.parse_args().root)
