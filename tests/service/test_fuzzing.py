import pytest

from benchmarks.processes import TOKEN
from tests.service.helpers import DEMO, finished, submitted

# Deleting is left to the other tests, so that the job stays there to be read.
SETTINGS = """
[[operations]]
include-name = ["DELETE /api/jobs/{{job_id}}"]
enabled = false

[[operations]]
include-path-regex = "^/api/jobs/"
parameters = {{ job_id = "{job_id}" }}
"""


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_answer_off_the_schema(processes, tmp_path):
    service, client = processes.service("--max-queue", 1), processes.client()
    job = finished(client, submitted(client, DEMO))
    (tmp_path / "schemathesis.toml").write_text(SETTINGS.format(job_id=job["id"]))
    fuzzer = processes.start(
        *("-c", "from schemathesis.cli import schemathesis; schemathesis()"),
        *("run", f"{processes.url}/openapi.json", "-H", f"Authorization: Bearer {TOKEN}"),
        *("--checks", "not_a_server_error,response_schema_conformance,status_code_conformance"),
        *("--phases", "coverage,fuzzing", "--max-examples", 15, "--seed", 1),
        GPUENS_TOKEN="",
    )
    assert fuzzer.wait(300) == 0, processes.output(fuzzer)
    assert "Traceback" not in processes.output(service)
