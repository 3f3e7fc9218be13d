"""The persistent rule: the most probable set of lasting attacks, given the whole trace.

It is fault detection and isolation on the innovations of one attack-free Kalman filter.
docs/persistent.md has the method. Start reading at `page.py`, and then `search.py`.

| Word | Meaning | File |
|---|---|---|
| page | as many rows as are judged at once | `page.py` |
| source | an output, input, state, channel or switch on which a signal can act | `catalogue.py` |
| segment | a signal of one shape, on one source and some rows | `prior.py` |
| hypothesis | a set of segments; those that touch make one event | `prior.py` |
| detection | a chain of windows in which a source's GLR test stands out | `viterbi.py` |
| trial | a detection or a segment, with its rows and suspects | `suspects.py` |
| tape | all trials' rows end to end, as one small linear system | `tape.py` |
| rival | a hypothesis that explains a trial's rows in another way | `rivals.py` |

Log-probabilities are in nats. Sizes are in each source's own σ (`kalman.signatures`). Rows run
from `first` up to, but not including, `stop`. Every number is in `detect.settings`.
"""
