import sys
from types import SimpleNamespace

import numpy as np

from spvio_ros import Lens
from spvio_ros.ros.diagnostics.problems import Problems
from spvio_ros.ros.inputs.decoding import Decoder
from spvio_ros.ros.messages import image_message


def test_an_unknown_encoding_goes_to_cv_bridge_and_is_explained_without_it(monkeypatch):
    problems, grey = Problems(), np.arange(64 * 64).astype(np.uint8).reshape(64, 64)
    decoder = Decoder("image", Lens(width_px=64, height_px=64, fx=50, fy=50, cx=32, cy=32), problems)
    message = image_message(0, "camera", grey)
    message.encoding = "negative8"

    monkeypatch.setitem(sys.modules, "cv_bridge", None)
    assert decoder.view(message) is None
    (problem,) = problems.current().values()
    assert problem.blocking and "'negative8'" in problem.text and "Publish mono8" in problem.text

    bridge = SimpleNamespace(imgmsg_to_cv2=lambda m, _: ~np.frombuffer(m.data, np.uint8).reshape(64, 64))
    monkeypatch.setitem(sys.modules, "cv_bridge", SimpleNamespace(CvBridge=lambda: bridge))
    assert np.array_equal(decoder.view(message), ~grey) and not problems.current()
