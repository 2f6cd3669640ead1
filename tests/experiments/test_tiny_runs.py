"""Every experiment runs at its tiny size, writes its files, and stays within what is possible."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sionna_diffusion as sd
from sionna_diffusion.cli import main
from sionna_diffusion.cli._run import EXPERIMENTS
from tests.helpers import complex_normal, qam_points

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*outside its trained range")]
#: For each experiment, its figures and the columns of its tables. Add to it, and remove nothing.
FILES = json.loads((Path(__file__).parents[1] / "fixtures/experiment_files.json").read_text())
IDEAL = "Ideal hardware"


def wide(table, value, *index):
    return table.pivot_table(value, list(index), "curve", dropna=False)


def falls_from_all_errors_to_none(table, *curves):
    errors = wide(table.assign(share=table.eval("block_errors / num_blocks")), "share", "ebno_db")
    assert errors.iloc[0].drop(IDEAL, errors="ignore").min() >= 0.5
    assert errors[list(curves)].iloc[-1].tolist() == [0] * len(curves)


def crosses_the_target(table):
    for _, rows in table.groupby("curve"):
        shares = rows.eval("block_errors / num_blocks")
        assert shares.iloc[0] > 0.1 >= shares.iloc[-1]


def decodes_before_sionnas_receiver(table):
    """A curve ends at the first SNR that meets the target, or where its walk gives up."""
    ends = table.groupby("curve")["ebno_db"].max()
    crosses_the_target(table[table["curve"] != "Sionna's receiver"])
    assert ends["JointReceiver"] <= ends["Sionna's receiver"] + 0.5


def check_demo(demo):
    decodes_before_sionnas_receiver(demo)


def check_pusch(pusch_256qam):
    decodes_before_sionnas_receiver(pusch_256qam)


def check_neural_receiver(neural_receiver):
    decodes_before_sionnas_receiver(neural_receiver)


def check_link_budget(link_budget):
    np.testing.assert_allclose(link_budget["evm_percent"], 3.5, atol=0.02)
    # A Rapp amplifier has that EVM on a Gaussian signal at 7.8 dB, and SC-FDMA has lower peaks.
    backoffs = link_budget.groupby("transmitter")["output_backoff_db"].first()
    assert backoffs["OFDM"] == pytest.approx(7.8, abs=0.3)
    assert backoffs["SC-FDMA, shaped"] < backoffs["OFDM, shaped"] - 0.2


def check_trained_points(trained_points):
    """Two steps move the points, but hardly. The limit is that of Gaussian noise alone."""
    assert trained_points["rate"].between(5.5, np.log2(1 + 10**2.2)).all()
    assert (trained_points["trained_rate"] - trained_points["rate"]).abs().between(1e-7, 0.01).all()


def check_setups(setups):
    assert (setups["ahead"] > setups["behind"]).all()


def check_audit(audit):
    assert audit.set_index("layer")["gain_db"]["DiffusionChannelEstimator"] > 0
    assert audit["lead"].min() > -4


def check_impaired(impaired):
    falls_from_all_errors_to_none(impaired, IDEAL, "DiffusionDemapper")


def check_amplifier(amplifier, amplifier_fit):
    falls_from_all_errors_to_none(amplifier, IDEAL)
    errors = amplifier_fit.set_index("model")["test_nmse_db"]
    assert -46 < errors["default"] < errors.drop("default").min() - 3  # The noise is at -45 dB.


def check_hardware(hardware):
    rates = wide(hardware, "rate", "snr_db")
    assert rates[IDEAL].is_monotonic_increasing
    assert rates.max().max() <= 6
    assert (rates["Sionna's receiver"] < rates[IDEAL] + 0.02).all()
    assert rates["Sionna's receiver"][25] < rates["DiffusionDetector"][25] - 0.3


def check_recording(recording, recording_gain):
    assert (recording["bit_metric_rate"] < sd.evaluation.capacity(recording["snr_db"])).all()
    rates = wide(recording, "bit_metric_rate", "snr_db")
    assert rates["Widely linear equalizer"][30] > rates["Distortion counted as noise"][30] + 1
    gain = rates["DiffusionDemapper"] - rates["Widely linear equalizer, each point moved"]
    np.testing.assert_allclose(recording_gain["gain"], gain, atol=1e-5)


def check_leaderboard(leaderboard_nmse, leaderboard_bler):
    check_scenarios(leaderboard_nmse)
    falls_from_all_errors_to_none(leaderboard_bler, "Perfect knowledge")


def check_scenarios(scenarios):
    errors = wide(scenarios, "nmse_db", "ebno_db")
    ours = errors.pop("DiffusionChannelEstimator")
    lead = errors.min(axis=1) - ours
    assert lead.min() > -1  # On so few links, LMMSE can tie at a low SNR.
    assert lead.iloc[-1] > 1
    assert (errors["LS, linear"] - ours).between(5, 25).all()
    claims = scenarios.query("curve == 'DiffusionChannelEstimator'")
    np.testing.assert_allclose(claims["err_var_db"], claims["nmse_db"], atol=3)


def check_receiver(receiver):
    errors = wide(receiver, "nmse", "scenario")
    assert errors.div(errors["MMSE"], axis=0).min().min() > 0.9
    assert (errors["LMMSE"] < 0.25).all()


def check_fitting(fitting_links, fitting_sources):
    rates = wide(fitting_links, "bit_metric_rate", "chain")
    assert 3 < rates.min().min() < rates.max().max() < 6
    assert rates.sub(rates["Exact likelihood"], axis=0).max().max() < 0.01
    assert rates["Sionna's demapper"]["AWGN"] == pytest.approx(rates["Exact likelihood"]["AWGN"])
    assert (fitting_sources["gap_db"] > -0.05).all()


def check_shaping(shaping_rates, shaping_amplifier, shaping_coded):
    for noise, rows in shaping_rates.groupby("channel"):
        assert (rows["mi"] < sd.evaluation.capacity(rows["snr_db"], noise)).all()
    for rows in (shaping_rates.query("curve != 'DNN'"), shaping_amplifier):
        assert (rows["bit_metric_rate"] <= rows["mi"] + 1e-3).all()
        rates = wide(rows, "mi", "channel")
        assert rates.sub(rates["Blahut-Arimoto"], axis=0).max().max() < 2e-3
    np.testing.assert_allclose(shaping_rates["radiated_power"].dropna(), 1, atol=1e-4)
    falls_from_all_errors_to_none(shaping_coded, *shaping_coded["curve"].unique())


def check_near_field(near_field_far, **others):
    for table in (near_field_far, *others.values()):
        errors = wide(table, "nmse_db", "num_pilots", "num_ant", "distance").dropna(how="all")
        assert errors.sub(errors["parameter-count limit"], axis=0).min().min() > -3
        assert (errors["DiffusionRefiner"] < errors["polar SOMP"]).all()
    errors = near_field_far.set_index("curve")["nmse_db"]
    assert errors[["L-DAMP", "NM-GDM, as published"]].max() < errors["LS"] - 3


def check_near_field_training(near_field_losses, near_field_costs):
    last = near_field_losses.query("step == 2 and setting == 'learning_rate'")["loss"]
    assert 0 < last.iloc[0] < last.iloc[1]  # The same batches, and a ten times higher rate.
    per_weight = near_field_costs.eval("multiplications / weights")
    assert per_weight.between(8 * 8, 64 * 64).all()  # The pixels of the last level and the first.


def check_near_field_steps(near_field_steps):
    errors = near_field_steps.set_index("curve")["nmse_db"]
    assert -19 < errors["polar SOMP"] < -13
    assert (errors - errors["polar SOMP"]).between(-4, 1).all()  # It has hardly trained.


def check_near_field_cdl(near_field_cdl):
    errors = near_field_cdl.set_index("curve")["nmse_db"]
    assert -35 < errors["DiffusionRefiner"] < errors["angular SOMP, 64 atoms"] - 5 < -14


def check_near_field_squint(near_field_squint):
    errors = near_field_squint.set_index("curve")["nmse_db"]
    assert errors["OffGridEstimator"] == pytest.approx(errors["parameter-count limit"], abs=3)
    assert errors["OffGridEstimator"] < errors["DiffusionRefiner"] < -34


def check_near_field_panels(near_field_panels):
    errors = near_field_panels.set_index("curve")["nmse_db"]
    assert errors["OffGridEstimator"] == pytest.approx(errors["parameter-count limit"], abs=3)
    assert errors["DiffusionRefiner"] < errors["genie-aided LS"] < errors["polar SOMP"]


def check_near_field_traced(near_field_traced):
    errors = near_field_traced.pivot_table("nmse_db", "channel", "curve")
    assert len(errors) == 2
    assert errors["OffGridEstimator"].between(-55, -30).all()
    assert (errors["DiffusionRefiner"] < errors["polar SOMP"] - 5).all()
    np.testing.assert_allclose(near_field_traced["worst_db"], near_field_traced["nmse_db"], 1e-5)


def check_near_field_link(near_field_link):
    errors = near_field_link.set_index("curve")["bit_errors"]
    assert 0 < errors.drop("polar SOMP").max() < errors["polar SOMP"]


def check_papr(papr_ccdf, papr_percentiles, papr_ber, papr_spectra, papr_images, papr_image_ccdf):
    assert papr_ccdf.groupby("curve")["ccdf"].is_monotonic_decreasing.all()
    peaks = papr_percentiles.set_index("signal")["passband_db"]
    assert peaks["16-QAM IFDMA"] < peaks["16-QAM LFDMA"] < peaks["16-QAM OFDMA"]
    errors = wide(papr_ber, "ber", "snr_db")
    np.testing.assert_allclose(errors["unclipped"], errors["theory, unclipped"], rtol=0.1)
    assert (errors["clipped at 1"] > errors["unclipped"]).all()
    leakage = papr_spectra.set_index("signal")["aclr_db"].abs()
    assert leakage["clipped at 2"] < leakage["clipped at 2, then filtered"]
    clipping_trades_psnr_for_papr(papr_images)
    highest = papr_image_ccdf.query("ccdf > 0").groupby("curve")["papr_db"].max()
    assert highest["IFDMA"] < highest["OFDMA"]


def clipping_trades_psnr_for_papr(table):
    plain, clipped = table.itertuples()
    assert clipped.papr_db < plain.papr_db - 6
    assert 20 < clipped.psnr_db < plain.psnr_db


def check_papr_retraining(papr_retrained):
    clipping_trades_psnr_for_papr(papr_retrained)


def check_images(images, images_passband):
    passband = images_passband.set_index("curve")
    assert passband["papr_db"]["cifar10-clipped"] < passband["papr_db"]["cifar10-awgn"] - 3
    over_awgn = images.set_index("curve")["psnr_db"]["cifar10-awgn"]
    # Two images, with other noise in each run.
    assert 25 < over_awgn == pytest.approx(passband["psnr_db"]["cifar10-awgn"], abs=2.5)


def check_photos(photos, photos_passband, papr_photos):
    ours = photos.query("curve == 'photo-awgn'").set_index(["channel", "ratio"])["psnr_db"]
    narrow, usual = ours["AWGN"].sort_index()
    assert 15 < narrow < usual - 1 < 40
    assert 15 < ours["Rayleigh"].item() < narrow
    told = photos.query("curve == 'photo-awgn, told the SNR'")["psnr_db"]
    assert told.tolist() == pytest.approx(photos.query("curve == 'photo-awgn'")["psnr_db"], abs=4)
    passband = photos_passband.set_index("curve")
    assert passband["papr_db"]["photo-clipped"] < 6 < passband["papr_db"]["photo-awgn"]
    assert passband["psnr_db"].tolist() == pytest.approx([usual] * 5, abs=1.5)
    clipping_trades_psnr_for_papr(papr_photos)


def check_photo_channels(photos_mismatch, photos_cdl):
    by_snr = wide(photos_mismatch, "psnr_db", "snr_db")
    designed = by_snr["photo-awgn, designed for 10 dB"]
    assert designed[5] + 5 < by_snr["photo-awgn"][5] < designed[10]
    perfect, least_squares = photos_cdl.query("curve == 'photo-awgn'")["psnr_db"]
    assert 20 < least_squares < perfect


def check_refinement(refinement):
    plain, refined = refinement["psnr_db"]
    assert 25 < plain == pytest.approx(refined, abs=1)  # One small picture, with other noise.


def check_cddm(cddm_latents, cddm_samplers, cddm_images):
    gains = wide(cddm_latents, "gain_db", "channel")
    assert (gains["CDDM"] > gains["Wiener"]).all()
    assert gains["Wiener"].tolist() == pytest.approx([10 * np.log10(1.1), 0, 0, 0], abs=0.3)
    assert cddm_samplers["gain_db"].abs().max() < 6
    quality = wide(cddm_images, "psnr_db", "channel").loc["Rayleigh"]
    assert 20 < quality["JSCC alone"] < quality["CDDM"] < 45


def check_cddm_photos(cddm_photo_images):
    quality = wide(cddm_photo_images, "psnr_db", "channel").mean()
    assert 15 < quality["LMMSE"] < quality["Three rounds"] < 35


def check_cddm_theory(cddm_entropy, cddm_operations):
    assert cddm_entropy["mean"].abs().max() < 0.1
    # A posterior mean's power and its error add up to the noise's.
    np.testing.assert_allclose(cddm_entropy.eval("power + error"), 1, atol=0.15)
    # The theorem asks for less power where the assumed error is below the measured one.
    assert (
        cddm_entropy.eval("threshold_at_paper_tau < threshold") == (cddm_entropy["error"] > 0.3)
    ).all()
    # Each of the 4096 positions uses most of the ends' 0.7 million weights once.
    assert cddm_operations["jscc_gmacs"].item() == pytest.approx(4096 * 0.7e-3, rel=0.15)


def check_cddm_settings(cddm_schedules, cddm_caps, cddm_losses):
    at_20_db = cddm_schedules["psnr_db"].item()
    assert 10 < cddm_caps["psnr_db"].item() < at_20_db < 40
    assert np.ptp(cddm_losses["psnr_db"]) < 0.5


def check_cddm_denoisers(cddm_denoisers, cddm_denoiser_latents):
    gains = cddm_denoiser_latents.set_index("curve")["gain_db"]
    assert gains["Wiener"] == pytest.approx(10 * np.log10(1.01), abs=0.3)
    assert cddm_denoisers["psnr_db"].min() > 15
    assert np.ptp(cddm_denoisers["psnr_db"]) < 0.5  # They have hardly trained.


def check_cddm_ratios(cddm_ratios, cddm_one_snr):
    assert 10 < cddm_ratios["psnr_db"].max() < cddm_one_snr["psnr_db"].min() < 40


def marks_of(name):
    """Each folder's first experiment is checked on both Sionnas."""
    first = next(
        n for n, run in EXPERIMENTS.items() if run.__module__ == EXPERIMENTS[name].__module__
    )
    return () if name == first else pytest.mark.portable


def tables_of(name, folder, *flags):
    assert main(["run", name, "--tiny", "--output", str(folder), *flags]) == 0
    return {file.stem: pd.read_csv(file) for file in folder.glob("*.csv")}


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks_of(name)) for name in EXPERIMENTS])
def test_a_tiny_run_writes_its_files_and_passes_its_check(name, tmp_path):
    if name == "near-field-traced" and not os.environ.get("DRJIT_LIBLLVM_PATH"):
        pytest.skip("Sionna RT aborts with an LLVM before 19; name one in DRJIT_LIBLLVM_PATH.")
    tables = tables_of(name, tmp_path)
    files = {file.name: list(tables.get(file.stem, [])) for file in tmp_path.glob("*.csv")}
    files |= {file.name: [] for file in tmp_path.glob("*.png")}
    assert files.keys() == FILES[name].keys()
    assert all(set(columns) <= set(files[file]) for file, columns in FILES[name].items())
    globals()[f"check_{name.replace('-', '_')}"](**tables)


def test_a_recording_with_an_echo_needs_an_equalizer(tmp_path):
    x = np.random.default_rng(0).choice(qam_points(2), 32_000)
    np.savez(
        tmp_path / "a.npz", input=x, output=x + 0.8 * np.roll(x, 1) + complex_normal(len(x), 0.01)
    )
    table = tables_of("recording", tmp_path, "--data", str(tmp_path / "a.npz"))["recording"]
    assert (table["bit_errors"][table["memory"] == 0] > 20).all()
    assert (table["bit_errors"][table["memory"] > 0] < 5).all()
