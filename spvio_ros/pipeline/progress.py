"""A progress bar over a stream of events."""

from __future__ import annotations

from collections.abc import Generator, Iterable

from tqdm import tqdm

from spvio_ros.sensors.measurements import Event, Frame


def with_progress(
    events: Iterable[Event], frame_count: int | None, *, shown: bool = True
) -> Generator[Event, None, None]:
    """The same events. The bar counts frames, and shows only on a terminal."""
    with tqdm(total=frame_count, unit=" frames", leave=False, disable=None if shown else True) as bar:
        for event in events:
            yield event
            if isinstance(event, Frame):
                bar.update()
