"""The subcommands and their flags."""

import argparse
from pathlib import Path

from sionna_diffusion.benchmarks._groups import GROUPS
from sionna_diffusion.cli._bench import bench
from sionna_diffusion.cli._decode import decode
from sionna_diffusion.cli._list import list_all
from sionna_diffusion.cli._plot import plot
from sionna_diffusion.cli._run import EXPERIMENTS
from sionna_diffusion.cli._send import CHANNELS, send
from sionna_diffusion.cli._sweep import run_file
from sionna_diffusion.cli._train import train
from sionna_diffusion.core._version import VERSION
from sionna_diffusion.experiments.common import command


def make_parser() -> argparse.ArgumentParser:
    """Each subcommand sets ``command``, the function that takes its other arguments."""
    parser = argparse.ArgumentParser(
        prog="sionna-diffusion", description="Diffusion-model layers for Sionna."
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    sub = commands.add_parser("demo", help="compare 5G PUSCH receivers behind an amplifier")
    command.add_run_flags(sub, EXPERIMENTS)
    sub.set_defaults(experiment="demo")

    sub = commands.add_parser("list", help="list the experiments and the shipped models")
    sub.set_defaults(command=list_all)

    sub = commands.add_parser("run", help="run an experiment")
    sub.add_argument("experiment", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    command.add_run_flags(sub, EXPERIMENTS)
    command.add_data_flags(sub)

    sub = commands.add_parser("train", help="train a shipped model again from its recipe")
    command.add_output_flag(sub)
    sub.add_argument("name", metavar="NAME", help="a model, as the 'list' command shows it")
    sub.add_argument("--data", type=Path, help="the data set, for a model that needs one")
    sub.set_defaults(command=train)

    sub = commands.add_parser("send", help="send a picture through a noisy link")
    sub.add_argument("image", type=Path, metavar="IMAGE", help="a picture of any size")
    command.add_seed_flag(sub)
    command.add_output_flag(sub, "a folder, or a picture such as out.png or out.jpg")
    sub.add_argument("--snr-db", type=float, help="Es/N0 in dB (default: the design SNR, or 10)")
    sub.add_argument(
        "--design-snr-db", type=float, help="tell the transmitter this Es/N0, from -3 to 25 dB"
    )
    sub.add_argument(
        "--channel",
        type=str.lower,
        choices=CHANNELS,
        metavar="NAME",
        help="rayleigh, or a 3GPP model from cdl-a to tdl-e on a resource grid (default: the "
        "link's own, or the passband with white noise)",
    )
    sub.add_argument(
        "--model",
        help="name of a shipped image link (default: photo-awgn, or cifar10-awgn for a thumbnail)",
    )
    sub.set_defaults(command=send)

    sub = commands.add_parser("decode", help="decode the PUSCH slots in your recording")
    sub.add_argument("recording", type=Path, metavar="RECORDING", help="a file of IQ samples")
    sub.add_argument("link", type=Path, metavar="LINK.toml", help="the radio and the allocation")
    command.add_output_flag(sub)
    sub.add_argument("--plot", type=int, default=0, metavar="N", help="draw the first N slots")
    sub.add_argument("--dtype", metavar="TYPE", help="of a raw file's samples, such as int16")
    sub.add_argument("--name", help="the signal, if the file has several")
    sub.set_defaults(command=decode)

    sub = commands.add_parser("sweep", help="simulate your own link, as a TOML file describes")
    sub.add_argument("file", type=Path, metavar="FILE.toml", help="the sweep's description")
    sub.add_argument(
        "--output", type=Path, help="the sweep's folder (default: results/FILE, beside the file)"
    )
    sub.add_argument(
        "--restart", action="store_true", help="set the stored counts aside and start anew"
    )
    engine = sub.add_mutually_exclusive_group()
    engine.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers")
    engine.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    sub.set_defaults(command=run_file)

    sub = commands.add_parser("plot", help="draw and compare stored sweeps")
    sub.add_argument("runs", type=Path, nargs="+", metavar="FOLDER", help="a sweep's folder")
    sub.add_argument(
        "--output",
        type=Path,
        help="the .png, .jpg, .pdf or .svg file to write (default: a .png in the first folder)",
    )
    sub.add_argument(
        "--y",
        action="append",
        metavar="COLUMN",
        help="a result to draw, such as bler; may be repeated (default: every result)",
    )
    sub.add_argument(
        "--x", metavar="COLUMN", help="the parameter on the horizontal axis (default: the SNR)"
    )
    sub.add_argument(
        "--target", type=float, help="print the SNR at which each curve reaches this error rate"
    )
    sub.set_defaults(command=plot)

    sub = commands.add_parser("bench", help="measure speed and memory")
    command.add_output_flag(sub)
    groups = f"what to measure: any of {', '.join(GROUPS)} (default: all)"
    sub.add_argument("groups", nargs="*", metavar="GROUP", help=groups)
    sub.add_argument("--compiled", action="store_true", help="also time the compiled modes")
    sub.set_defaults(command=bench)
    return parser
