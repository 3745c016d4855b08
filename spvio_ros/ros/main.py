"""The `spvio_node` program."""

import gc
import os
import sys

from spvio_ros.errors import InputError, SpvioError
from spvio_ros.ros.process import ros_context, until_signalled


def _spin() -> None:
    with ros_context(sys.argv):
        from rclpy.executors import SingleThreadedExecutor

        from spvio_ros.ros.node import SpvioNode

        node = SpvioNode(sys.argv)
        try:
            gc.freeze()  # or each full collection would walk all that was imported, and delay a frame
            executor = SingleThreadedExecutor()
            executor.add_node(node)
            while True:
                executor.spin_once()  # Python sees signals only between waits, which the node's timer ends
        finally:
            node.stop()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # read when NumPy loads; more only spin
    try:
        with until_signalled():
            _spin()
    except SpvioError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
