"""Requests that the service's tests make, and ways to read the answers."""

import io
import zipfile
from pathlib import Path

from gpuens.service.schemas import DEMO_JOB_NAME

READ_TOKEN = "a-token-for-reading"
DEMO = {"job": DEMO_JOB_NAME, "members": 50}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def submitted(client, request):
    response = client.post("/api/jobs", json=request)
    assert response.status_code == 201, response.text
    return f"/api/jobs/{response.json()['id']}"


def finished(client, route):
    for _ in range(5):
        if (job := client.get(route, params={"wait": 60}).json())["ended"]:
            break
    assert job["state"] == "finished", client.get(f"{route}/log").text
    return job


def uploaded(client, basin, **settings):
    """The basin's job, with its files named as the service knows them."""
    job = basin.job(**settings)
    for section in (job["data"], job.get("region", {}), *job.get("series", {}).values()):
        for key, path in section.items():
            if isinstance(path, Path):
                section[key] = name = f"basin/{path.name}"
                client.put(f"/api/data/{name}", content=path.read_bytes()).raise_for_status()
    return job


def refusal(response):
    return f"{response.status_code} {response.json()['detail']}"
