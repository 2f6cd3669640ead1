"""How an `ImageLink` is trained. Its methods document the arguments."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integers, check_number
from sionna_diffusion.core._networks import restored_on_failure
from sionna_diffusion.core._tensors import from_pairs, to_numpy, to_pairs
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion._training import check_training, train
from sionna_diffusion.jscc._chain import ImageChain
from sionna_diffusion.jscc._codec import ImageEncoder
from sionna_diffusion.jscc._coded_fitting import fit_coded
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._objective import ImageObjective
from sionna_diffusion.jscc._stages import run_stages
from sionna_diffusion.receivers import CDDMEqualizer
from sionna_diffusion.waveform import PassbandChannel, papr_loss

#: Of the latents that the equalizer learns from.
_MAX_LATENT_SYMBOLS = 3 * 2**23
#: Behind the spreading, Rayleigh fading at a low SNR looks like at most this much more noise.
_LOSS_IN_FADING_DB = 3
_OPTIONS_OF_ENDS = ("papr_weight", "mixed_precision")
_OPTIONS_OF_EQUALIZER = ("fading_share", "weighting")


def draw_latents(
    encoder: ImageEncoder, crops: Crops, rng: np.random.Generator, count: int
) -> np.ndarray:
    """The symbols of ``count`` random tiles."""
    size = max(2**17 // encoder.tile_size**2, 1)
    with backend.no_gradients():
        pieces = [to_numpy(encoder(crops.draw(rng, size))) for _ in range(0, count, size)]
    return np.concatenate(pieces)[:count]


def _check_ends(link: ImageChain, papr_weight: float = 0.0, mixed_precision: bool = False) -> None:
    has_waveform = isinstance(link.channel, PassbandChannel)
    if check_number("papr_weight", papr_weight, 0) and not has_waveform:
        raise ValueError(f"papr_weight is {papr_weight}, which needs a PassbandChannel as channel.")
    check_choice("mixed_precision", mixed_precision, (False, True))


def _packets(pairs: Tensor, images: Tensor) -> Tensor:
    """``[images, tiles, symbols_per_tile]``, as a channel takes them."""
    return from_pairs(ops.reshape(pairs, (ops.shape(images)[0], -1, *pairs.shape[1:])))


def _received(link: ImageChain, x: Tensor, no: Tensor) -> dict[str, Tensor]:
    return link._receive(link._convert("x", x), link._convert("no", no))


def fit_ends(
    link: ImageChain,
    objective: ImageObjective,
    num_steps: int,
    learning_rate: float,
    train_encoder: bool,
    papr_weight: float = 0.0,
    mixed_precision: bool = False,
    **options: Any,
) -> History:
    """Trains the decoder, and the encoder if asked, through the link's channel and equalizer."""
    check_training(num_steps, learning_rate, options)
    check_choice("train_encoder", train_encoder, (False, True))
    _check_ends(link, papr_weight, mixed_precision)
    dtype = "bfloat16" if mixed_precision else "float32"
    if link.design_snr_db is not None:
        options |= {"num_steps": num_steps, "learning_rate": learning_rate}
        model = link._copy(channel=None, trainable=True)
        history = fit_coded(model, objective, train_encoder, dtype, **options)
        link._take_weights(model)
        link._record_training(1.0, objective.snr_db)
        return history
    link._try_channel(objective.snr_db, objective.batch_size)
    learns = train_encoder and not isinstance(link.equalizer, CDDMEqualizer)
    model = link._twin(channel=None, equalizer=link.equalizer if learns else None, trainable=True)
    encoder, decoder = model.encoder._codec, model.decoder._codec

    def loss(tiles: Tensor, no: Tensor) -> Tensor:
        with contextlib.nullcontext() if train_encoder else backend.no_gradients():
            x = _packets(encoder.encode_examples(tiles, dtype, train_encoder), tiles)
            x = link._transmitted(x)
            equalized = link._equalize(_received(link, x, no), learns)
            received = [ops.cast(tensor, "float32") for tensor in equalized]
        pairs, error = received if train_encoder else map(ops.stop_gradient, received)
        decoded = decoder.decode_examples(pairs, error, model.decoder.use_gains, dtype, True)
        value = ops.mean(objective.distortion(tiles, decoded))
        if not papr_weight:
            return value
        return value + papr_weight * ops.cast(papr_loss(link.channel.transmit(x)), "float32")

    with restored_on_failure(model):
        if train_encoder and not link.trained_snr_db:
            num_tiles, verbose = num_steps * objective.batch_size, options.get("verbose", True)
            encoder.start_training(decoder, objective.crops, num_tiles, verbose)
        history = train(
            model if train_encoder else model.decoder,
            loss,
            objective.draw_batch,
            num_steps=num_steps,
            learning_rate=learning_rate,
            task=objective.task | {"papr_weight": float(papr_weight)},
            optimizer="muon",
            **options,
        )
    link._take_weights(model)
    link._record_training(1.0, link._snr_at_receiver(objective.snr_db, objective.batch_size))
    return history


def _fit_own_equalizer(link: ImageChain, objective: ImageObjective, **options: Any) -> History:
    """Trains a user's equalizer to restore the symbols that went through the link's channel."""

    def loss(tiles: Tensor, no: Tensor) -> Tensor:
        with backend.no_gradients():
            pairs = ops.stop_gradient(link.encoder._codec.encode_examples(tiles, "float32", False))
        received = _received(link, link._transmitted(_packets(pairs, tiles)), no)
        estimate = to_pairs(link._call_equalizer(link._despread(received, None), True))
        estimate = ops.reshape(ops.cast(estimate, "float32"), ops.shape(pairs))
        return ops.mean(ops.square(estimate - pairs))

    return train(link.equalizer, loss, objective.draw_batch, task=objective.task, **options)


def fit_in_stages(
    link: ImageChain,
    objective: ImageObjective,
    num_steps: Sequence[int],
    learning_rate: float,
    checkpoint: PathLike | None,
    **options: Any,
) -> History:
    """Trains both ends, then the equalizer, then the decoder behind it."""
    if link.equalizer is None:
        raise ValueError(
            "This link has no equalizer; train the copy that link.with_equalizer() returns."
        )
    first, second, third = check_integers("num_steps", num_steps, 0, count=3)
    of_ends, of_equalizer = (
        {name: options.pop(name) for name in names if name in options}
        for names in (_OPTIONS_OF_ENDS, _OPTIONS_OF_EQUALIZER)
    )
    check_training(max(first, second, third, 1), learning_rate, options)
    _check_ends(link, **of_ends)
    link._try_channel(objective.snr_db, objective.batch_size)
    is_own = not isinstance(link.equalizer, CDDMEqualizer)
    if is_own and of_equalizer:
        raise ValueError(f"{next(iter(of_equalizer))} is given, but only a CDDMEqualizer takes it.")
    # What a user gave is trained in place.
    is_given = is_own or link.equalizer._network is None
    equalizer = link.equalizer if is_given else link.equalizer._copy()
    model = link._twin(channel=None, equalizer=equalizer)

    def ends(path: Path | None, steps: int, rate: float, both: bool) -> History:
        stage = model._twin(channel=link.channel, equalizer=None if both else equalizer)
        history = fit_ends(
            stage, objective, steps, rate, both, checkpoint=path, **of_ends, **options
        )
        model._take_weights(stage)
        return history

    def middle(path: Path | None, seed: int) -> History:
        if is_own:
            settings = {"num_steps": second, "learning_rate": learning_rate, "checkpoint": path}
            stage = model._twin(channel=link.channel)
            return _fit_own_equalizer(stage, objective, **settings, **options)
        limit = _MAX_LATENT_SYMBOLS // link.encoder.symbols_per_tile
        count = min(max(second * objective.batch_size, 64), limit)
        return equalizer.fit_source(
            draw_latents(model.encoder, objective.crops, np.random.default_rng(seed), count),
            (
                objective.snr_db[0] - _LOSS_IN_FADING_DB * link._held.spreads,
                max(objective.snr_db[1], 40),
            ),
            num_steps=second,
            batch_size=objective.batch_size,
            checkpoint=path,
            **of_equalizer,
            **options,
        )

    stages = [
        lambda path, _: ends(path, first, learning_rate, both=True),
        middle,
        lambda path, _: ends(path, third, learning_rate / 4, both=False),
    ]
    chosen = [stage for stage, n in zip(stages, (first, second, third), strict=True) if n]
    task = objective.task | {"stages": [first, second, third], "learning_rate": learning_rate}
    with restored_on_failure(model):
        history = run_stages(model, chosen, task, checkpoint, objective.draw_batch)
    link._take_weights(model)
    link.equalizer.set_weights(equalizer.get_weights())
    return history
