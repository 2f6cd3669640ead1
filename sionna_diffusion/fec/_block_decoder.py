"""The layered decoder inside Sionna's own PUSCH receiver."""

from typing import Any

from sionna.phy import config
from sionna.phy.nr import PUSCHConfig

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._tensors import from_rows, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._segmentation import Format, scrambling_of, segmentation_of
from sionna_diffusion.fec._transport import Transport


@isolated_class
class TransportDecoder:
    """Replaces Sionna's ``TBDecoder``, as ``PUSCHReceiver(tb_decoder=...)``, with `LayeredDecoder`.

    Parameters
    ----------
    configs : list with a ``PUSCHConfig`` for each user, all of one MCS and allocation
    num_iter : int

    Input
    -----
    llr : [..., num_tx, num_coded_bits], real

    Output
    ------
    bits : [..., num_tx, tb_size]
    crc_ok : [..., num_tx], bool

    Examples
    --------
    >>> from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter
    >>> configs = [PUSCHConfig()]
    >>> transmitter = PUSCHTransmitter(configs)
    >>> receiver = PUSCHReceiver(transmitter, tb_decoder=sd.nr.TransportDecoder(configs))
    >>> x, bits = transmitter(2)
    >>> bool(keras.ops.all(receiver(x, 0.1) == bits))
    True
    """

    def __init__(self, configs: Any, num_iter: int = 20) -> None:
        configs = [configs] if isinstance(configs, PUSCHConfig) else configs
        is_list = isinstance(configs, list | tuple)
        if not is_list or not all(isinstance(user, PUSCHConfig) for user in configs):
            raise ValueError(f"configs is {configs!r:.60}; use a list of Sionna's PUSCHConfig.")
        forms = {Format.of(user) for user in configs}
        if len(forms) != 1:
            raise ValueError("configs must have one MCS and allocation; build a decoder for each.")
        self.num_iter, self._precision = check_integer("num_iter", num_iter), config.precision
        form = forms.pop()
        self._shape = len(configs), form.num_coded_bits
        self._transport = Transport(
            segmentation_of(form), [*map(scrambling_of, configs)], self._precision
        )

    @backend.untraced
    def __call__(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        llr = to_tensor("llr", llr, self._precision)
        if tuple(llr.shape[-2:]) != self._shape:
            raise ValueError(
                f"llr has shape {tuple(llr.shape)}; its last two axes must be {self._shape}."
            )
        rows = ops.reshape(llr, (-1, self._shape[0] * self._shape[1]))
        bits, crc_ok = self._transport.decode(rows, self.num_iter)
        return from_rows(bits, llr, 2), from_rows(crc_ok, llr, 2)
