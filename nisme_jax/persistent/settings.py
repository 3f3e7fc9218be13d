"""The numbers that change the persistent rule's verdicts.

Costs are in nats: minus the logarithm of a prior probability. Sizes are in each source's own σ
(`kalman.scan.Null.sigma`), so no unit enters a verdict. The attack models have their own costs,
in `attacks.py`. "The battery" is `benchmarks/battery`, on its development plants.
"""

# The prior.
CHANGE_NATS = 7.0
"""A row on which anything starts or ends: one row in a thousand. Changes on one row share it."""
OPEN_END_NATS = 4.0
"""Instead, for an attack that is on at the recording's first or last row: one in fifty."""
SEGMENT_NATS = 2.0
"""Each segment, on top of log(sources) for the choice of its source."""
SAME_DEVICE_NATS = 0.7
"""Instead, for another signal of one device on the same rows: as likely as not."""
UNLISTED_NATS = 2.0
"""An input or output that is not listed. A listed look-alike then stays below 0.9."""
DISTURBANCE_NATS = 5.0
"""A push on one state, which no signal of the model describes. A listed look-alike keeps 0.99."""
BRIEF_ROWS, BRIEF_NATS = 30, 10.0
"""Attacks last: an event of fewer rows needs up to this much more evidence."""
TYPICAL_SIGMAS = 10.0
"""The least standard deviation of an attack's level, unless the channel gives a `scale`."""

MISMATCH_MARGIN = 2.0
"""Error states describe a model's errors only roughly, and another recording goes where the clean
one did not. With any, all evidence is divided by this. Set on the battery."""
MOST_NATS = 120.0
"""Nor does a test count for more in naming a source. A second signal beside a large one must then
explain a tenth of it, since a large signal takes the plant to where the model errs more."""
MOST_CLUTTER = 4.0
"""Where such a model misfits all around a finding, the margin grows by up to this factor. More
misfit than that is likelier to be another attack."""
LEARNT_SIGMAS = 3**0.5
"""A learnt model names no weaker signal, however long it lasts: rounding alone can reach this."""

# The search.
SUSPECTS, LEARNT_SUSPECTS = 12, 4
"""The most sources that are weighed against each other in one stretch; and in a large learnt
model, where each moves every state and so costs far more."""
LOOK_ALIKE = 0.25
"""Among many sources, those whose scores correlate less than 0.25 are judged apart."""
SLOW_ROWS, MEMORIES = 32, 8
"""There, a source is slow if its scores stay correlated for more rows than likeness is measured
over, as at a bus with no sensor. It may show up to 8 times that many rows after it has acted."""
PLAUSIBLE_NATS = 15.0
"""A rival within this of the best, or within `PLAUSIBLE_SHARE` of its gain, is fitted in full."""
PLAUSIBLE_SHARE = 0.15
SUPPLE_NATS = 0.02
"""What each row must gain for the edge of a supple shape to take it in: that of a 0.2σ offset."""
ADJOINING_ROWS = 8
"""Events this near each other may be one attack, of which a part was put on the wrong source."""
WORTHWHILE_NATS = 0.2
"""A change must gain this much to be made."""

# The verdict.
REPORTED, ANOMALOUS = 0.5, 0.9
"""An event is reported if something is more likely wrong than not. An anomaly carries no
probability, so it needs more."""
ALIKE_NATS = 3.0
"""Another explanation within this is an alternative: odds of 1 to 20."""
SIDE_NATS = 4.6
"""A jump's attacked side is known if the other is this much worse: odds of 1 to 100."""
WRONG_START_NATS = 10.0
"""The initial covariance is widened if that gains this much on the first rows."""
UNVOUCHED = 0.85
"""The most for an event that is brief, or on from the first row, if the model's errors were fitted
to the recording itself. That fit allows for neither a lag's spikes nor a wrong start. Also for one
with a slow rival: the plant is then linearised about states that no sensor holds in place."""
FILLS = 0.9
"""An offset on this share of the rows may be a calibration error, and gets a probability of
`CALIBRATION` at most."""
CALIBRATION = 0.5
