"""A real one-node SLURM in a network namespace of its own, which has only loopback. Needs root.

It has no accounting, prolog or epilog, and signals only the descendants of each step's slurmstepd.
"""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil
from helpers import wait_for

CPUS = 16
# SLURM's own commands, found before any cluster has put its wrappers on the PATH.
_CLIENTS = {
    name: shutil.which(name)
    for name in ("sbatch", "squeue", "scancel", "scontrol", "sinfo", "sacct")
}
_CONFIGURATION = """\
ClusterName={name}
FirstJobId={first_job}
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=1000
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=1
JobAcctGatherParams=OverMemoryKill
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
MessageTimeout=4
KillWait=20
ReturnToService=2
MinJobAge=3600
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=64000
PartitionName=batch Nodes=ALL Default=YES MaxTime=60 PriorityTier=1
PartitionName=graceful Nodes=ALL MaxTime=60 PriorityTier=1 GraceTime=60
PartitionName=short Nodes=ALL MaxTime=1 PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


class Cluster:
    """`variables` put SLURM's commands on the PATH. `inside` starts any other in the namespace."""

    def __init__(self, home, cluster_name, first_job):
        self.home, self.node = home, socket.gethostname().split(".")[0]
        self._daemons = {}
        loopback = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", loopback],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # It must outlast Ctrl-C, so that `stop` can still find the cluster's processes.
            start_new_session=True,
        )
        self._daemons["namespace"] = holder
        assert holder.stdout.readline() == b"up\n"
        self.inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        for name in ("bin", "state", "spool"):
            (home / name).mkdir()
        for name, program in _CLIENTS.items():
            wrapper = home / "bin" / name
            wrapper.write_text(f'#!/bin/sh\nexec {" ".join(self.inside)} {program} "$@"')
            wrapper.chmod(0o755)
        (home / "slurm.conf").write_text(
            _CONFIGURATION.format(
                host=self.node, home=home, cpus=CPUS, name=cluster_name, first_job=first_job
            )
        )
        self.variables = {
            "SLURM_CONF": str(home / "slurm.conf"),
            "PATH": f"{home}/bin:{os.environ['PATH']}",
        }

    def start(self):
        key = self.home / "munge.key"
        key.write_bytes(os.urandom(128))
        key.chmod(0o400)
        files = [
            f"--{kind}-file={self.home}/munge.{kind}" for kind in ("key", "pid", "log", "seed")
        ]
        self._start(
            "munged", "--foreground", "--force", f"--socket={self.home}/munge.socket", *files
        )
        wait_for((self.home / "munge.socket").exists)
        self.start_controller()
        self._start("slurmd", "-D")
        wait_for(lambda: "idle" in self.call("sinfo", "-h", "-o", "%T", check=False), 60)

    def _start(self, name, *arguments):
        with open(self.home / f"{name}.out", "ab") as log:
            self._daemons[name] = subprocess.Popen(
                [*self.inside, name, *arguments],
                stdout=log,
                stderr=log,
                env=os.environ | self.variables,
            )

    def start_controller(self):
        self._start("slurmctld", "-D")

    def stop_controller(self):
        self._daemons["slurmctld"].terminate()
        self._daemons["slurmctld"].wait(60)

    def call(self, *arguments, check=True):
        options = {"env": os.environ | self.variables, "capture_output": True, "text": True}
        return subprocess.run(arguments, check=check, cwd=self.home, **options).stdout

    def jobs(self, folder, states="all"):
        """Return the (id, state) of the jobs that work under `folder`."""
        lines = self.call("squeue", "-h", f"--states={states}", "-o", "%i %T %Z").splitlines()
        return [line.split()[:2] for line in lines if f" {folder}/" in f"{line}/"]

    def stop(self):
        """End every process in the namespace, which only this object can have put there."""
        namespace = os.readlink(f"/proc/{self._daemons['namespace'].pid}/ns/net")
        assert namespace != os.readlink("/proc/self/ns/net")
        for process in psutil.process_iter():
            try:
                if os.readlink(f"/proc/{process.pid}/ns/net") == namespace:
                    process.kill()
            except (OSError, psutil.Error):
                continue
        for daemon in self._daemons.values():
            daemon.communicate()


@contextmanager
def slurm_cluster(name="test", first_job=1):
    # A socket's path must be short.
    home = Path(tempfile.mkdtemp(prefix="slurm-", dir="/tmp"))
    home.chmod(0o755)
    cluster = Cluster(home, name, first_job)
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()
        shutil.rmtree(home, ignore_errors=True)
