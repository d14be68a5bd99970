import numpy as np


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    """Flow through the borehole, in cubic metres a year."""
    log_ratio = np.log(r / rw)
    resistance = log_ratio * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw)
    return {"flow": 2 * np.pi * Tu * (Hu - Hl) / resistance}
