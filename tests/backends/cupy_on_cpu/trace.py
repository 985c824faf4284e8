"""Count what was asked of the device, from the events that the mock driver writes."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class DeviceWork:
    """The events of all processes, in order. mock/api.c gives each kind's fields."""

    events: list[dict]

    @classmethod
    def read(cls, trace):
        return cls([json.loads(line) for line in Path(trace).read_text().splitlines()])

    def of_kind(self, kind):
        return [event for event in self.events if event["event"] == kind]

    @property
    def launches(self):
        """Count each kernel's launches. A call of Thrust, cuSOLVER or cuBLAS counts as one."""
        return Counter(event["name"] for event in self.of_kind("launch") + self.of_kind("library"))

    @property
    def synchronizations(self):
        return len(self.of_kind("sync"))

    def copies(self, direction):
        """List the bytes of each copy `up` to the device, or `down` from it."""
        return [event["bytes"] for event in self.of_kind("copy") if event["direction"] == direction]

    @property
    def peak_bytes(self):
        held, peak = Counter(), 0  # by process
        for event in self.events:
            if event["event"] == "exit":
                del held[event["pid"]]
            elif sign := {"malloc": 1, "free": -1}.get(event["event"]):
                held[event["pid"]] += sign * event["bytes"]
                peak = max(peak, held.total())
        return peak

    def summary(self):
        launches = self.of_kind("launch")
        return {
            "processes": len({launch["pid"] for launch in launches}),
            "launches": self.launches.total(),
            "launches_by_kernel": dict(self.launches.most_common()),
            "synchronizations": self.synchronizations,
            "bytes_up": sum(self.copies("up")),
            "bytes_down": sum(self.copies("down")),
            "peak_device_bytes": self.peak_bytes,
            "ptx_instructions": sum(launch["instructions"] for launch in launches),
            "fp64_instructions": sum(launch["fp64"] for launch in launches),
        }
