"""The backend seam: what Keras lacks, from whichever framework Sionna runs on.

``backend`` has the operations, ``settings`` the devices and global switches, and ``modules``
what the framework's own containers need of a layer. ``ops`` is ``keras.ops``.
"""

from sionna_diffusion.core._select import BACKEND

if BACKEND == "tensorflow":
    from keras import ops

    from sionna_diffusion.core import _tensorflow as backend
    from sionna_diffusion.core import _tensorflow_module as modules
    from sionna_diffusion.core import _tensorflow_settings as settings
else:
    from sionna_diffusion.core import _torch as backend  # type: ignore[no-redef]
    from sionna_diffusion.core import _torch_module as modules  # type: ignore[no-redef]
    from sionna_diffusion.core import _torch_settings as settings  # type: ignore[no-redef]
    from sionna_diffusion.core._torch_ops import ops

__all__ = ["backend", "modules", "ops", "settings"]
