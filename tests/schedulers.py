"""Schedulers that share no code with gpsq's, and traffic to send through them."""

from fractions import Fraction

import numpy as np

import gpsq


def bursty(count, classes=3, seed=1):
    """Packets of up to 1500 bytes, which load a link of 1 MB/s to about 0.8."""
    random = np.random.default_rng(seed)
    gaps = random.exponential(1e-3, count) * random.choice([0.2, 1.8], count)
    sizes = np.minimum(random.integers(64, 1550, count), 1500)
    return gpsq.Trace(np.cumsum(gaps), random.integers(1, classes + 1, count), sizes)


def ns_delays(trace, weights, rate, priority=False):
    """From ns.py's deficit round robin, or from its static priority, where more is sooner."""
    import simpy
    from ns.packet.packet import Packet
    from ns.scheduler.drr import DRRServer
    from ns.scheduler.sp import SPServer

    world, delays = simpy.Environment(), np.full(len(trace), np.nan)

    class Sink:
        def put(self, packet):
            delays[packet.packet_id] = world.now - packet.time

    def source():
        rows = zip(trace.times.tolist(), trace.classes.tolist(), trace.sizes.tolist(), strict=True)
        for number, (time, label, size) in enumerate(rows):
            yield world.timeout(max(time - world.now, 0))
            server.put(Packet(time, size, number, flow_id=label - 1))

    server = (SPServer if priority else DRRServer)(world, 8 * rate, list(weights))
    server.out = Sink()
    world.process(source())
    world.run()
    return delays


def fluid_delays(trace, weights, tiers, rate, limits):
    """GPS in exact fractions. Returns each packet's delay, and each class's peak backlog."""
    queues, peaks = [[] for _ in weights], [0] * len(weights)
    delays, now = np.full(len(trace), np.nan), Fraction(0)
    times = [Fraction(time) for time in trace.times]
    for number, until in enumerate([*times, None]):
        while busy := [j for j, queue in enumerate(queues) if queue]:
            served = [j for j in busy if tiers[j] == min(tiers[k] for k in busy)]
            speed = {
                j: Fraction(rate * weights[j], sum(weights[k] for k in served)) for j in served
            }
            need = min(queues[j][0][1] / speed[j] for j in served)
            step = need if until is None else min(need, until - now)
            now += step
            for j in served:
                queues[j][0][1] -= step * speed[j]
                if not queues[j][0][1]:
                    done = queues[j].pop(0)[0]
                    delays[done] = now - times[done]
            if step < need:
                break
        if until is not None:
            now, j, size = until, trace.classes[number] - 1, Fraction(trace.sizes[number])
            if (held := size + sum(left for _, left in queues[j])) <= limits[j]:
                queues[j].append([number, size])
                peaks[j] = max(peaks[j], held)
    return delays, np.array(peaks, float)
