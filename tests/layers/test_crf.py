"""The CRF layer, against pytorch-crf, enumeration and seqeval's schemes."""

import itertools
import math

import pytest
import torch
import torchcrf
from pytorch_lightning import Trainer
from seqeval.scheme import BILOU, IOB1, IOB2, IOBES
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchseq
from torchseq import CRF, SequenceError
from torchseq.data import collate
from torchseq.interop import from_pytorch_crf

pytestmark = pytest.mark.usefixtures("float64")

MASKS = torch.tensor(list(itertools.product([False, True], repeat=4)))


def random_crf(size=3, *arguments, **options):
    crf = CRF(size, *arguments, **options)
    for parameter in crf.parameters():
        nn.init.normal_(parameter)
    return crf


def masked_batch():
    """Every mask of four positions, with rubbish where it skips."""
    scores = torch.randn(16, 4, 3).masked_fill(~MASKS[..., None], math.nan).requires_grad_()
    return scores, torch.randint(3, (16, 4)).masked_fill(~MASKS, -100)


def enumerate_paths(crf, scores):
    """All paths over one row's scores, and the log-probability of each."""
    paths = torch.tensor(list(itertools.product(range(crf.num_tags), repeat=len(scores))))
    totals = crf.initial()[paths[:, 0]] + crf.final()[paths[:, -1]]
    totals = totals + crf.transition()[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, (totals + scores[range(len(scores)), paths].sum(1)).log_softmax(0)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("by_mask", [False, True])
def test_losses_gradients_and_paths_are_pytorch_crfs(batch_first, by_mask, backend):
    theirs = torchcrf.CRF(5, batch_first)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter)
    ours, lengths = from_pytorch_crf(theirs), torch.tensor([9, 1, 4, 9, 2])
    ours.backend = backend
    scores, tags = torch.randn(5, 9, 5, requires_grad=True), torch.randint(5, (5, 9))
    mask = torch.arange(9) < lengths[:, None]
    laid = [own if batch_first else own.transpose(0, 1) for own in (scores, tags, mask)]
    options = {"mask": mask.byte()} if by_mask else {"lengths": lengths}
    found, expected = ours(scores, tags, **options), theirs(*laid, reduction="none")
    assert_close(found, expected)
    weights = theirs.start_transitions, theirs.transitions, theirs.end_transitions
    assert_close(
        torch.autograd.grad(found.sum(), [scores, *ours.parameters()]),
        torch.autograd.grad(expected.sum(), [scores, *weights]),
    )
    paths = ours.viterbi(scores, **options).states
    assert [row[row >= 0].tolist() for row in paths] == theirs.decode(laid[0], laid[2])


def test_conversion_copies_and_keeps_what_is_frozen_or_forbidden():
    theirs = torchcrf.CRF(2).float()
    theirs.transitions.data[0, 1] = -math.inf
    theirs.end_transitions.requires_grad_(False)
    ours = from_pytorch_crf(theirs)
    assert torch.equal(ours.transition(), theirs.transitions)
    assert ours.transition.weight.isfinite().all()
    assert [own.requires_grad for own in ours.parameters()] == [True, True, False]
    nn.init.zeros_(ours.initial.weight)
    assert theirs.start_transitions.all()
    with pytest.raises(TypeError, match="pytorch-crf's CRF, got Linear"):
        from_pytorch_crf(nn.Linear(2, 2))


def test_a_mask_gives_the_kept_positions_alone(backend):
    crf, (scores, tags) = random_crf(backend=backend), masked_batch()
    found, expected = crf(scores, tags, mask=MASKS), [0 * sum(p.sum() for p in crf.parameters())]
    for row, kept in list(enumerate(MASKS))[1:]:
        paths, log_probs = enumerate_paths(crf, scores[row, kept])
        expected.append(log_probs[(paths == tags[row, kept]).all(1)][0])
    assert_close(found, torch.stack(expected))
    assert found[0] == 0
    leaves = [scores, *crf.parameters()]
    assert_close(*(torch.autograd.grad(sum(own), leaves) for own in (found, expected)))


def test_every_verb_answers_at_the_original_positions(backend):
    crf, scores = random_crf(backend=backend), masked_batch()[0]

    def answers(x, **options):
        """Each with its value where a position is skipped, and its time axis second."""
        whole, steps = crf.posterior(x, **options), crf.pairwise(x, **options)
        best = crf.nbest(x, n=4, **options)
        return [
            (crf.filter(x, **options).probs, 0),
            (crf.smooth(x, **options).probs, 0),
            (whole.expected_counts().states, 0),
            (nn.functional.pad(steps, (0, 0, 0, 0, 1, 0)), 0),
            (crf.viterbi(x, **options).states, -1),
            (crf.posterior_decode(x, possible=True, **options).states, -1),
            (best.states.permute(1, 2, 0), -1),
            (crf.max_marginals(x, **options), -math.inf),
            (whole.forward_messages(), -math.inf),
            (whole.backward_messages(), -math.inf),
            (crf.log_likelihood(x, **options), None),
            (crf.entropy(x, **options), None),
            (crf.log_prob(x, best.states[:2], **options).T, None),
            (crf.forecast(x, horizon=2, **options).probs, None),
        ]

    together = answers(scores, mask=MASKS)
    for row in (5, 6, 9, 11, 12, 15):
        kept = MASKS[row]
        for (found, blank), (alone, _) in zip(
            together, answers(scores[None, row, kept]), strict=True
        ):
            assert_close(found[row] if blank is None else found[row, kept], alone[0])
            assert blank is None or (found[row, ~kept] == blank).all()
    assert all((found[0] == blank).all() for found, blank in together if blank is not None)


def test_samples_follow_the_marginals():
    crf, scores = random_crf(), masked_batch()[0]
    drawn = crf.ffbs(scores, num_samples=4000, mask=MASKS)
    shares = (drawn[..., None] == torch.arange(3)).double().mean(0)
    assert_close(shares, crf.smooth(scores, mask=MASKS).probs, atol=0.035, rtol=0)
    assert ((drawn == -1) == ~MASKS).all()


def test_lengths_and_a_mask_combine_and_empty_batches_work():
    crf, (scores, tags) = random_crf(), masked_batch()
    lengths = torch.arange(16) % 5
    both = MASKS & (torch.arange(4) < lengths[:, None])
    assert_close(crf(scores, tags, lengths, mask=MASKS.long()), crf(scores, tags, mask=both))
    assert crf(scores[:, :0], tags[:, :0], mask=MASKS[:, :0]).tolist() == [0] * 16
    assert crf.pairwise(scores[:, :0], mask=MASKS[:, :0]).shape == (16, 0, 3, 3)
    assert crf.viterbi(scores[:0], mask=MASKS[:0]).states.shape == (0, 4)


def test_streams_and_chunks_take_a_mask():
    crf, scores = random_crf(), masked_batch()[0]
    whole, live, decoder = crf.posterior(scores, mask=MASKS), crf.stream(16), crf.viterbi_stream(16)
    chunks = list(zip(scores.split(2, 1), MASKS.split(2, 1), strict=True))
    found = torch.cat([live.update(own, mask=mask).probs for own, mask in chunks], 1)
    assert_close(found, whole.filter().probs)
    decided = [decoder.update(own, mask=mask).states for own, mask in chunks]
    states = torch.cat([*decided, decoder.flush().states], 1)
    assert torch.equal(states[states >= 0], whole.viterbi().states[MASKS])
    assert_close(crf.smooth(scores, mask=MASKS, chunk_size=2), whole.smooth())
    with pytest.raises(TypeError, match="only in a CRF with no emission"):
        CRF(3, nn.Linear(3, 3)).smooth(scores, mask=MASKS, chunk_size=2)


def test_partial_labels_sum_over_the_paths_that_agree():
    crf, scores, sets = random_crf(), masked_batch()[0], torch.rand(16, 4, 3) < 0.7
    found = crf(scores, sets, mask=MASKS)
    for row, kept in list(enumerate(MASKS))[1:]:
        paths, log_probs = enumerate_paths(crf, scores[row, kept])
        agree = sets[row, kept][range(kept.sum()), paths].all(1)
        assert_close(found[row], log_probs[agree].logsumexp(0))
    states = crf.viterbi(scores, mask=MASKS, labels=sets).states
    assert sets.gather(2, states.clamp(min=0)[..., None])[..., 0][states >= 0].all()


def is_valid(tags, scheme):
    """Whether seqeval's strict entities cover every tag but O."""
    from seqeval.scheme import Tokens

    if scheme is IOB1:  # seqeval has no strict rule for a B that follows no span of its kind.
        pairs = zip(["O", *tags], tags, strict=False)
        return all(tag[0] != "B" or before[2:] == tag[2:] for before, tag in pairs)
    covered = sum(own.end - own.start for own in Tokens(list(tags), scheme).entities)
    return covered == sum(tag != "O" for tag in tags)


@pytest.mark.parametrize(
    ("letters", "scheme", "theirs"),
    [("BI", "auto", IOB2), ("BIES", "auto", IOBES), ("BILU", "BIOES", BILOU), ("BI", "IOB1", IOB1)],
)
def test_a_scheme_allows_just_the_valid_sequences(letters, scheme, theirs):
    names = ["O", *(f"{letter}-{kind}" for kind in ("PER", "art-work") for letter in letters)]
    crf = random_crf(len(names), tag_names=names, scheme=scheme)
    for length in (1, 3):
        paths = torch.tensor(list(itertools.product(range(len(names)), repeat=length)))
        log_probs = crf(torch.randn(1, length, len(names)).expand(len(paths), -1, -1), paths)
        valid = [is_valid([names[own] for own in path], theirs) for path in paths]
        assert (log_probs > -math.inf).tolist() == valid
        assert log_probs.logsumexp(0).item() == pytest.approx(0, abs=1e-12)
    scores, mask = 1e4 * torch.randn(20, 9, len(names)), torch.rand(20, 9) < 0.7
    posterior = crf.posterior(scores, mask=mask)
    decoded = (
        posterior.nbest(3).states,
        posterior.ffbs(2),
        posterior.posterior_decode(possible=True).states[None],
    )
    for path in torch.cat(decoded).flatten(0, 1).tolist():
        assert is_valid([names[state] for state in path if state >= 0], theirs)


def test_it_trains_through_masks_and_keeps_its_constraints():
    names, tags = ["O", "B-X", "I-X"], torch.tensor([-100, 0, 1, -100, 2, 0])
    item = {"observations": torch.eye(6), "labels": tags, "mask": tags >= 0}
    crf = CRF(3, nn.Linear(6, 3), tag_names=names)
    history = torchseq.fit(
        crf, [item], method="sgd", max_epochs=20, optimizer=torch.optim.AdamW, lr=0.3
    )
    assert -0.05 < history.log_likelihood[-1] < 0
    assert crf.transition().isneginf().nonzero().tolist() == [[0, 2]]
    module, loader = torchseq.training.SGD(crf), DataLoader([item], collate_fn=collate)
    trainer = Trainer(logger=False, enable_checkpointing=False)
    assert trainer.test(module, loader)[0]["test_accuracy"] == 1
    assert trainer.predict(module, loader)[0].states.tolist() == [tags.clamp(min=-1).tolist()]
    fresh = CRF(3, nn.Linear(6, 3))
    fresh.load_state_dict(crf.state_dict())
    assert torch.equal(fresh.transition(), crf.transition())


def test_only_a_crf_reads_a_sequences_mask():
    items = [
        {"observations": torch.zeros(3, 2), "labels": [0, 1, 0], "mask": own} for own in ("a", [1])
    ]
    assert torchseq.fit(torchseq.HMM(2), items, max_epochs=1, pseudocount=1.0).frames == [6]
    with pytest.raises(TypeError, match="mask must be"):
        torchseq.fit(CRF(2), items, method="sgd")


def test_tags_with_no_beginnings_are_not_forbidden():
    crf = CRF(3, tag_names=["O", "I-PER", "I-LOC"])
    assert crf.viterbi(torch.eye(3)[None]).states.tolist() == [[0, 1, 2]]
    with pytest.raises(TypeError, match="in order"):
        CRF(2, tag_names={"B-X": 1, "O": 0})


def test_half_precision_is_computed_in_float32():
    crf, tags = CRF(2).bfloat16(), torch.zeros(1, 1000, dtype=torch.uint8)
    found = crf(-torch.ones(1, 1000, 2, dtype=torch.bfloat16), tags)
    assert_close(found, torch.tensor([-1000 * math.log(2)], dtype=torch.float32))


def test_one_compiled_graph_takes_any_mask():
    crf, (scores, tags) = random_crf(), masked_batch()
    compiled = torch.compile(crf, fullgraph=True, backend="eager")
    assert_close(compiled(scores, tags, mask=MASKS), crf(scores, tags, mask=MASKS))
    torch.compiler.reset()


X, TAGS, GAP = torch.zeros(1, 3, 2), torch.tensor([[0, 1, -100]]), torch.tensor([[0, 1, 1]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: CRF(2)(X, TAGS), SequenceError, r"tags\[0, 2\] is -100.*skipped by mask"),
        (lambda: CRF(2)(X, TAGS, mask=GAP), SequenceError, r"tags\[0, 2\] is -100"),
        (lambda: CRF(2).log_prob(X, TAGS, mask=GAP), SequenceError, r"states\[0, 2\] is -100"),
        (lambda: CRF(2).smooth(X / 0, mask=GAP), SequenceError, r"scores\[0, 1, 0\] is nan"),
        (lambda: CRF(2)(X, GAP, mask=2 * GAP), SequenceError, r"mask\[0, 1\] is 2"),
        (lambda: CRF(2)(X, GAP, mask=GAP.T), ValueError, r"mask must .*\[1, 3\], got \[3, 1\]"),
        (lambda: CRF(2)(X, GAP, GAP > 0), TypeError, "mask by keyword"),
        (lambda: CRF(2)(X, GAP.double()), ValueError, "tags must be integers"),
        (lambda: CRF(3)(X, GAP), ValueError, r"scores must have shape \[batch, time, 3\]"),
        (lambda: CRF(2, tag_names=["O"]), ValueError, "2 different names"),
        (lambda: CRF(2, tag_names=["O", "S-X"], scheme="BIO"), ValueError, "got 'S-X'"),
        (lambda: CRF(2, scheme="BIO"), ValueError, "needs tag_names"),
        (lambda: CRF(2).sample(1, 1), TypeError, "no model of its observations"),
        (lambda: torchseq.fit(CRF(2), X), TypeError, "method='sgd'"),
        (lambda: torchseq.fit(CRF(2), X, method="sgd"), ValueError, "needs labels"),
        (lambda: torchseq.training.SGD(CRF(2), objective="joint"), ValueError, "'conditional'"),
        (lambda: torchseq.classify([CRF(2)], X), TypeError, "a CRF is not"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
