"""What the Triton kernels share.

One program takes one row through all its frames, so a pass is one launch. Messages have the torch
backend's form, so either backend can carry on from the other's.

The interpreter shows neither races nor a device's rounding, so the kernels keep to these rules:

- What one frame hands to the next stays in registers. Where a kernel reads back what it stored,
  a barrier lies between the two.
- Sums and maxima are in float64. Only ``exp(score - maximum)`` is in the type of the scores.
- There is no ``tl.dot``, and so no TF32.
- Loops over time are ``while`` loops, whose loads the compiler does not move to an earlier turn.
- No kernel is specialised on a size or an address, so the code that ``trust`` checks on a small
  input is the code that runs on a large one.
"""

__all__: list[str] = []
