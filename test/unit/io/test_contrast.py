"""16-bit images to 8 bits: enough contrast, and no flicker."""

import numpy as np
import pytest

from spvio_ros.io.contrast import ContrastWindow

SCENE = np.random.default_rng(0).integers(0, 256, (120, 160))


def thermal(black=7700, span=400):
    return (black + SCENE * span / 255).astype(np.uint16)


def shown(images):
    window = ContrastWindow()
    return [window.narrowed(image).astype(int) for image in images]


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_a_well_exposed_image_only_loses_its_low_bits_and_a_dark_frame_stays_dark(bits):
    image = ((SCENE + SCENE[::-1] / 256) * 2 ** (bits - 8)).astype(np.uint16)
    bright, dark, again = shown([image, image // 64, image])
    assert np.array_equal(bright, SCENE)
    assert dark.max() <= 4
    assert np.abs(again - bright).max() <= 16


def test_a_thermal_scene_fills_most_levels_whatever_its_dead_pixels_and_hot_objects():
    spoiled = thermal()
    spoiled[:8] = 15000
    spoiled[60, ::7] = 0
    for image, levels in ((thermal(), 160), (spoiled, 55)):
        (grey,) = shown([image])
        assert levels < np.ptp(grey[10:50]) < 250
        assert np.corrcoef(grey[10:50].ravel(), SCENE[10:50].ravel())[0, 1] > 0.999


def test_the_window_follows_a_warm_object_and_a_drift_without_flicker():
    images = [thermal(7700 + 3 * k) for k in range(150)]
    for image in images[30:]:
        image[:40] += 350
    greys = [grey[40:] for grey in shown(images)]
    assert max(np.abs(np.diff(greys, axis=0)).mean((1, 2))) < 5
    last = shown(images)[-1]
    assert 0 < last.min() < 60
    assert 195 < last.max() < 255


def test_a_jump_of_the_counts_costs_no_frame():
    before, after = shown([thermal(), thermal(9000)])
    assert np.abs(after - before).max() <= 1


def test_the_light_coming_on_costs_no_frame():
    assert np.ptp(shown([thermal(50, 20), thermal(2000, 40000)])[1][10:]) in range(150, 250)


def test_noise_is_never_amplified():
    noise = np.random.default_rng(1).normal(8000, 2, (300, 24, 32)).astype(np.uint16)
    assert shown([thermal(), *noise])[-1].std() < 2.3


def test_a_frozen_image_stays_frozen():
    *_, first, second = shown([thermal(), *[thermal(7800, 500)] * 2])
    assert np.array_equal(first, second)
