"""Print Huber's five ways of setting bounds, side by side, for the American Fork in 1986."""

from pathlib import Path

import gpuens

JOB = Path(__file__).with_name("huber_1986.toml")
METHODS = {
    "Fort Worth": "ols",
    "Portland": "portland",
    "Salt Lake City": "salt_lake_city",
    "Kansas City": "kansas_city",
    "FEAR": "fear",
}

print("Each cell: 0.1 quantile, forecast, 0.9 quantile, in kaf. Observed: 65.8.")
for row, (label, method) in enumerate(METHODS.items()):
    forecast = gpuens.forecast(JOB, 1986, method=method).squeeze()
    if row == 0:
        print(" " * 14, *(f"{issue:>20}" for issue in forecast["issue"].values))
    cells = zip(forecast["point"].values, forecast["bounds"].values, strict=True)
    print(f"{label:14}", *(f"{low:8.2f} {point:5.2f} {high:5.2f}" for point, (low, high) in cells))
