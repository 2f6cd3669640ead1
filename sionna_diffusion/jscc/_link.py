"""An image encoder and decoder, joined through any channel."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import keras

from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.hardware import RayleighFading
from sionna_diffusion.jscc._chain import ImageChain
from sionna_diffusion.jscc._fitting import fit_ends, fit_in_stages
from sionna_diffusion.jscc._objective import ImageObjective
from sionna_diffusion.jscc._refinement import refine
from sionna_diffusion.receivers import CDDMEqualizer
from sionna_diffusion.waveform import Clipper, PassbandChannel, PassbandModulator

#: Of the shipped links that clip.
CLIPPING_RATIO = 2.2


def _in_fading(precision: str | None) -> dict[str, Any]:
    return {"bandwidth_ratio": 3 / 128, "channel": RayleighFading(precision=precision)}


def _clipped(precision: str | None) -> dict[str, Any]:
    parts = PassbandModulator(precision=precision), Clipper(CLIPPING_RATIO, precision=precision)
    return {"channel": PassbandChannel(*parts, precision=precision), "denoise": True}


#: The arguments of the shipped links that share weights.
_FOR_PHOTOGRAPHS: dict[str, Callable[[str | None], dict[str, Any]]] = {
    "photo-awgn": lambda _: {},
    "photo-coded": lambda _: {"design_snr_db": 10},
    "photo-clipped": _clipped,
    "photo-fading": _in_fading,
    "photo-cddm": lambda precision: _in_fading(precision) | {"denoise": True},
}


@register
class ImageLink(ImageChain):
    """Sends images of any size by deep joint source-channel coding.

    A neural encoder maps pixels straight to channel symbols, and a neural decoder maps the noisy
    symbols back. This is the system of "Semantic Communications with Discrete-time Analog
    Transmission: A PAPR Perspective". The two networks are the attributes ``encoder`` and
    ``decoder``.

    Parameters
    ----------
    bandwidth_ratio : float
        See `jscc.ImageEncoder`. The attribute of this name is the ratio reached.
    channel : callable ``(x, no)``, optional
        Takes packets ``[batch, tiles, symbols_per_tile]`` and ``no`` ``[batch, 1, 1]``, and returns
        ``y``, ``(y, h)`` or any other form that `DiffusionDemapper.fit_link` accepts from a link.
        The default is AWGN. `PassbandChannel` simulates the real-valued passband signal, and
        `GridChannel` a resource grid. Only a Keras layer with a config can be saved with the link.
    equalizer : CDDMEqualizer, or Keras layer ``(y, no, h, err_var) -> x_hat``, optional
        Denoises each tile's symbols before the decoder; see `with_equalizer` and `fit_stages`. For
        your own layer, the four inputs and the output are ``[n, symbols_per_tile]``. One that takes
        only ``y``, or ``y`` and ``no``, gets them after zero-forcing.
    tile_size, num_channels, num_blocks, architecture, use_gains : as for `jscc.ImageDecoder`
    design_snr_db : float from -3 to 25, optional
        For "adaptive": tell the transmitter the Es/N0, as a digital link is told. It then sends
        digits under the 5G LDPC code, at the rate that ``channel`` bears at this SNR, and their
        remainders as analog values. About 0.5 dB below it, code blocks are lost. Such a link has
        no gradient, and does not run inside ``tf.function``.
    denoise : bool
        As for `jscc.ImageDecoder`. Behind a `PassbandChannel` with a clipper, the decoder then also
        clips its own estimate of the symbols, and takes that distortion off.
    spread : bool, optional
        Spread each symbol over all of an image's symbols by a DFT. Fading then looks like white
        noise, and an ``equalizer`` runs in turns with the MMSE equalizer to lower that noise. The
        decoder gets the noise that remains. By default the link spreads if its channel returns
        gains or a variance of its own, as a fading channel does, unless it has an equalizer of
        your own.
    encoder, decoder : Keras layers, optional
        Your own networks, as for ``network`` of `jscc.ImageEncoder` and `jscc.ImageDecoder`, or
        whole layers of those two classes. They are trained in place.

    Input
    -----
    images : [..., height, width, 3], floats from 0 to 1, or uint8
    no : float, or one for each image

    Output
    ------
    received : [..., height, width, 3], from 0 to 1

    Examples
    --------
    >>> link = sd.ImageLink.from_pretrained("photo-awgn")
    >>> image = sd.jscc.sample_images("test")[0][100:150, 100:190]
    >>> bool(sd.jscc.psnr(image, link(image, 0.1)) > 25)
    True
    """

    @classmethod
    def from_pretrained(cls, name: str, **options: Any) -> Self:
        """Loads the shipped model ``name``; ``options`` override its constructor's arguments.

        With ``design_snr_db``, each link for photographs takes the weights of ``photo-coded``.
        """
        if name in _FOR_PHOTOGRAPHS:
            options = _FOR_PHOTOGRAPHS[name](options.get("precision")) | options
            name = "photo-awgn" if options.get("design_snr_db") is None else "photo-coded"
        return super().from_pretrained(name, **options)

    def with_channel(self, channel: Any) -> Self:
        """Returns a copy of the link with the same weights and another channel."""
        equalizer = keras.saving.serialize_keras_object(self.equalizer)
        copy = self._copy(channel=channel, equalizer=equalizer, name=None)
        if self.equalizer is not None:
            copy.equalizer.set_weights(self.equalizer.get_weights())
        return copy

    def with_equalizer(self, equalizer: Any = "new") -> Self:
        """Returns a copy of the link with another equalizer.

        Pass an equalizer, or None for no equalizer. The default is an untrained `CDDMEqualizer`.
        """
        if isinstance(equalizer, str):
            check_choice("equalizer", equalizer, ["new"])
            equalizer = CDDMEqualizer(self.encoder.symbols_per_tile, self.encoder.latent_shape)
        return self._copy(equalizer=equalizer, name=None)

    def refine_symbols(self, images: Any, no: Any, num_steps: int = 20) -> Tensor:
        """Returns better symbols than ``encoder(images)``, for a transmitter that knows the SNR.

        The transmitter simulates AWGN of variance ``no`` and the decoder, and adjusts the encoder's
        symbols by ``num_steps`` steps of gradient descent. Their number and their power stay the
        same, and no weight changes. Send them as you would the encoder's, and pass what arrives to
        ``decoder``. The link's own channel, spreading and equalizer play no part.

        A step costs about as much as five calls of the decoder. An image may have 2^21 pixels. Call
        this outside a compiled function; no gradient passes through it.
        """
        images, no = self._convert("images", images), self._convert("no", no)
        return refine(self.encoder, self.decoder, images, no, check_integer("num_steps", num_steps))

    def fit_images(
        self,
        images: Any,
        snr_db: Any = 10.0,
        *,
        typical_snr_db: float | None = None,
        loss: str = "psnr",
        papr_weight: float = 0.0,
        train_encoder: bool = True,
        num_steps: int = 2000,
        batch_size: int = 32,
        learning_rate: float = 3e-3,
        mixed_precision: bool = False,
        **options: Any,
    ) -> History:
        """Trains the encoder and the decoder through the channel.

        Unlike other layers, the link does not start from scratch but continues from its weights. To
        adapt a trained link to another channel, a tenth of the default ``learning_rate`` is right.

        Parameters
        ----------
        images : [count, height, width, 3], or a list of images of any sizes
            Random tiles are cut from them. An adaptive link joins four crops, of 36 tiles in all,
            into each picture that it trains on. If untrained, it first learns the classes into
            which it sorts tiles.
        snr_db : float or (float, float)
            A link with ``design_snr_db`` learns to serve these design SNRs, over AWGN. It first
            trains the network that predicts its digits, for at most 3000 steps three times.
        typical_snr_db : float, optional
            Three quarters of the tiles get this SNR, and the rest one from the range.
        loss : "psnr", "mse" or "ms-ssim"
            These minimise the logarithm of each tile's squared error, the squared error itself, and
            1 - MS-SSIM, in that order.
        papr_weight : float
            The weight of `waveform.papr_loss` in the loss, if the channel is a `PassbandChannel`.
            With ``loss="mse"`` it is the paper's lambda.
        train_encoder : bool
            If False, only the decoder learns, and the channel need not be differentiable. An
            equalizer of your own learns with the encoder, and a `CDDMEqualizer` never does here.
        mixed_precision : bool
            Train in bfloat16, which is faster where the processor has it and slower elsewhere.
        num_steps, batch_size, learning_rate, options
            As for `DiffusionReceiver.fit_source`. The history is returned as there. The optimizer
            is Muon, and ``batch_size`` counts tiles.
        """
        objective = ImageObjective(images, self.encoder, snr_db, typical_snr_db, loss, batch_size)
        options |= {"papr_weight": papr_weight, "mixed_precision": mixed_precision}
        return fit_ends(self, objective, num_steps, learning_rate, train_encoder, **options)

    def fit_stages(
        self,
        images: Any,
        snr_db: Any = 10.0,
        *,
        typical_snr_db: float | None = None,
        loss: str = "psnr",
        num_steps: Sequence[int] = (2000, 1000, 1000),
        batch_size: int = 32,
        learning_rate: float = 3e-3,
        checkpoint: PathLike | None = None,
        **options: Any,
    ) -> History:
        """Trains a link with an equalizer in three stages.

        They are those of "CDDM: Channel Denoising Diffusion Models for Wireless Semantic
        Communications". The first stage trains the encoder and the decoder without the equalizer.
        The second trains the equalizer, and the third trains the decoder again, behind the
        equalizer.

        ``num_steps`` has the steps of each stage, and 0 skips one. The last stage takes a quarter
        of ``learning_rate``. The equalizer learns AWGN and fading from the lowest SNR of ``snr_db``
        (3 dB less with ``spread``) up to 40 dB. Each stage keeps a checkpoint of its own beside
        ``checkpoint``. ``fading_share`` and ``weighting`` go to `CDDMEqualizer.fit_source`, and all
        else is as for `fit_images`. An equalizer of your own is trained to minimise the symbols'
        squared error behind the link's channel.
        """
        objective = ImageObjective(images, self.encoder, snr_db, typical_snr_db, loss, batch_size)
        return fit_in_stages(self, objective, num_steps, learning_rate, checkpoint, **options)
