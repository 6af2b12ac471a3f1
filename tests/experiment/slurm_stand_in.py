"""Stand-ins for sbatch, srun, sacct, squeue and scancel, after their manuals. The first argument says which.

The folder SLURM_STAND_IN holds ``script``: the states that job 77 reports, one for each query, the last for ever.
A job starts when it is first reported as RUNNING.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

tool, arguments, folder = sys.argv[1], sys.argv[2:], Path(os.environ["SLURM_STAND_IN"])
script = json.loads((folder / "script").read_text())
if tool == "sbatch":
    (folder / "job.sh").write_text(Path(arguments[-1]).read_text())
    print("Submitted batch job 77")
elif tool == "srun":
    while arguments[0].startswith("--"):
        arguments = arguments[2:] if arguments[0] in ("--output", "--error") else arguments[1:]
    os.execv(arguments[0], arguments)
elif tool in ("sacct", "squeue"):
    if tool not in script["working"]:
        sys.exit("Slurm accounting storage is disabled" if tool == "sacct" else "Unable to contact slurm controller")
    state = script["states"][0]
    if tool == script["working"][-1]:
        (folder / "script").write_text(json.dumps({**script, "states": script["states"][1:] or [state]}))
    if state == "RUNNING" and not (folder / "started").exists():
        (folder / "started").touch()
        log = re.search(r"--error=(\S+)", (folder / "job.sh").read_text())[1].replace("%j", "77")
        with open(log, "w") as output:
            environment = {**os.environ, "SLURM_JOB_ID": "77"}
            subprocess.Popen(["bash", folder / "job.sh"], env=environment, stdout=output, stderr=output)
    if tool == "sacct":
        print(f"JobID|State|NodeList\n77|{state}|node1\n77.batch|{state}|node1")
    elif state.split()[0] in ("PENDING", "RUNNING", "SUSPENDED", "PREEMPTED", "REQUEUED"):
        print(f"77|{state}")
    else:
        sys.exit("slurm_load_jobs error: Invalid job id specified")
