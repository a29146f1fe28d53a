"""The work of `jaxregimes effect`."""

import json

from jaxregimes.cli.inputs import choose_model
from jaxregimes.cli.options import DataOptions, ModelOptions, OutputOptions
from jaxregimes.cli.outputs import check_folder, records
from jaxregimes.cli.sources import read_levels, read_shade
from jaxregimes.data.transforms import transform
from jaxregimes.errors import printable
from jaxregimes.workflows.effects.display import FILES
from jaxregimes.workflows.effects.estimation import effect


def run(
    source: str,
    at: str,
    model: ModelOptions,
    placebos: int,
    seed: int,
    shade: str | None,
    data: DataOptions,
    output: OutputOptions,
) -> None:
    check_folder(output, FILES)
    periods, chosen = read_shade(shade, data), choose_model(model)
    levels, exog = read_levels(source, data, [chosen])
    y = transform(levels, "none", data.first, data.last, data.holidays or "span")
    found = effect(
        y, at=at, exog=exog, model=chosen, transform=data.transform, placebos=placebos, seed=seed
    )
    if output.json:
        document = {
            "model": repr(found.fit.model),
            "summary": records(found.summary().reset_index(names="effect")),
            "dates": records(found.to_frame().reset_index(names="date")),
            "placebos": records(found.placebos().reset_index()),
            "assumptions": found._assumptions,
            "warnings": [*found.warnings, *found.fit.diagnostics.messages],
        }
        print(json.dumps(document, indent=2, allow_nan=False))
    else:
        print(found)
    if output.out is not None:
        found.report(output.out, overwrite=True, shade=periods)
        if not output.json:
            print(f"\nSaved the report and the tables in {printable(output.out)}")
