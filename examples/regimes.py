"""Find calm and wild spells in a series with gaps, and draw them.

python examples/regimes.py
"""

import matplotlib.pyplot as plt
import torch

import torchseq
from torchseq import HMM, emissions

torch.manual_seed(0)
source = HMM(
    2,
    emissions.Gaussian(2, dim=1, means=[0.2, -0.5], covariances=[0.3, 4.0]),
    transition=[[0.98, 0.02], [0.05, 0.95]],
)
states, x = source.sample(batch_size=20, length=400)
x[torch.rand_like(x) < 0.1] = torch.nan

hmm = HMM(2, emissions.Gaussian(2, dim=1))
history = torchseq.fit(hmm, x[1:], progress=False)
print(f"Converged: {history.converged}, after {len(history.objective)} epochs")
print("Variances:", [round(v, 2) for v in hmm.emission.covariances.flatten().tolist()])

# The first sequence was held out. EM numbers the states as it likes, so the wild one is looked up.
posterior = hmm.posterior(x[:1])
path, wild = posterior.viterbi().states[0], hmm.emission.covariances.argmax()
right = ((path == wild) == states[0].bool()).float().mean()
print(f"Held-out frames decoded correctly: {right:.1%}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 4), sharex=True, layout="constrained")
top.plot(x[0].numpy(), linewidth=0.8)
top.set_ylabel("observation")
torchseq.plot.posteriors(posterior.smooth().probs[0], path, ax=bottom)
figure.savefig("regimes.png")
