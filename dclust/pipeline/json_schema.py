"""The JSON Schema of pipeline files, for editors. It knows each method's parameters."""

from typing import Any

from dclust.base.registry import method_names, new_estimator
from dclust.files.layout import STEP_NAME
from dclust.pipeline.definition import PipelineKeys
from dclust.pipeline.steps import CONSENSUS


def json_schema() -> dict[str, Any]:
    schema = PipelineKeys.model_json_schema()
    keys, step = schema["properties"], schema["$defs"]["StepKeys"]
    keys["input"] = {"anyOf": [keys["input"], *schema["$defs"]["InputKeys"]["properties"]["path"]["anyOf"]]}
    keys["steps"]["propertyNames"] = {"pattern": f"^{STEP_NAME}$"}
    step["properties"]["use"]["examples"] = method_names()
    step["allOf"] = [
        {"if": {"properties": {"use": {"const": name}}}, "then": _keys_of(name)} for name in method_names()
    ]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _keys_of(method: str) -> dict[str, Any]:
    estimator = new_estimator(method)
    parameters = {
        name: {"description": estimator.parameter_rules[name].wanted}
        if name in estimator.parameter_rules
        else {}
        for name in estimator.get_params(deep=False)
    }
    own = ["use", "of"] if method == CONSENSUS else ["use"]
    return {
        "properties": {name: {} for name in own} | parameters,
        "required": own,
        "additionalProperties": False,
    }
