"""For asv: the workloads' times, and the peak memory of a process that runs one."""

from .workloads import MEMORY, TIMED


class Time:
    params, param_names = [list(TIMED)], ["workload"]
    rounds, number, repeat, warmup_time = 3, 1, 3, 0.02

    def setup(self, name: str) -> None:
        self.call = TIMED[name]()

    def time_call(self, name: str) -> None:
        self.call()


class Memory:
    params, param_names, timeout = [list(MEMORY)], ["workload"], 900

    def setup(self, name: str) -> None:
        self.call = MEMORY[name]()

    def peakmem_call(self, name: str) -> None:
        self.call()
