"""Prints the job's JSON Schema."""

import json

from mcfusion_core.job.schema import Job

print(json.dumps(Job.model_json_schema(), indent=2, ensure_ascii=False))
