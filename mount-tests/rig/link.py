"""One direction of a network link: passes standard input on to standard output, late and at a limited rate.

link.py ROUND_TRIP_MS MB_PER_S STATS

The file STATS is kept at the count of bytes that have been passed on.
"""

import os
import queue
import sys
import threading
import time

# Each chunk, with the time at which it arrives. An empty chunk ends the stream.
InFlight = queue.SimpleQueue[tuple[float, bytes]]


def deliver(in_flight: InFlight) -> None:
    chunk = b"."
    while chunk:
        arrival, chunk = in_flight.get()
        time.sleep(max(0.0, arrival - time.monotonic()))
        sys.stdout.buffer.write(chunk)
        sys.stdout.buffer.flush()


def main() -> None:
    delay, bytes_per_second = float(sys.argv[1]) / 2e3, float(sys.argv[2]) * 1e6
    in_flight: InFlight = queue.SimpleQueue()
    threading.Thread(target=deliver, args=(in_flight,)).start()
    sent_at, chunk, total = 0.0, b".", 0
    with open(0, "rb", buffering=0) as source, open(sys.argv[3], "wb", buffering=0) as stats:
        while chunk:
            chunk = source.read(1 << 18)
            sent_at = max(sent_at, time.monotonic()) + len(chunk) / bytes_per_second
            in_flight.put((sent_at + delay, chunk))
            total += len(chunk)
            os.pwrite(stats.fileno(), b"%20d" % total, 0)


if __name__ == "__main__":
    main()
