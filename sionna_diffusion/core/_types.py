"""Type aliases shared by the whole package."""

import os
from typing import Any, TypeAlias

#: A ``tf.Tensor`` or a ``torch.Tensor``; as an input, also an array or a number.
Tensor: TypeAlias = Any
PathLike: TypeAlias = str | os.PathLike[str]
#: What every ``fit_`` method returns: the mean ``"loss"`` of each epoch.
History: TypeAlias = dict[str, list[float]]
