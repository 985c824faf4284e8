"""Every score that `verify` gives: its heading in tables, its meaning and its unit."""

from dataclasses import dataclass

VOLUME = "{}"


@dataclass(frozen=True)
class Score:
    heading: str
    meaning: str
    unit: str = "1"


SCORES = {
    "forecasts": Score("forecasts", "forecasts with an observation"),
    "sites": Score("sites", "sites with such a forecast"),
    "quantile_loss": Score("quantile loss", "twice the mean pinball loss", VOLUME),
    "quantile_skill": Score("quantile skill", "skill of the quantile loss against climatology"),
    "crps": Score("CRPS", "continuous ranked probability score", VOLUME),
    "crpss": Score("CRPSS", "skill of the mean CRPS against climatology"),
    "crpss_median_site": Score("site CRPSS", "CRPSS at the median site"),
    "fair_crps": Score("fair CRPS", "CRPS that endless members would have", VOLUME),
    "fair_crpss": Score("fair CRPSS", "skill of the mean fair CRPS against climatology"),
    "rps": Score("RPS", "ranked probability score of the terciles"),
    "rpss": Score("RPSS", "skill of the mean RPS against climatology"),
    "rpss_median": Score("median RPSS", "median of the yearly RPSS, at the median site"),
    "fair_rps": Score("fair RPS", "RPS that endless members would have"),
    "fair_rpss": Score("fair RPSS", "skill of the mean fair RPS against climatology"),
    "likelihood": Score("likelihood", "median yearly likelihood score, at the median site"),
    "brier": Score("Brier", "Brier score of the event"),
    "brier_skill": Score("Brier skill", "skill of the mean Brier score against climatology"),
    "coverage": Score("coverage", "share of observations within the band"),
    "nominal_coverage": Score("nominal", "share that the band should hold"),
    "width": Score("width", "mean width of the band", VOLUME),
    "relative_width": Score("relative width", "width over the mean volume, at the median site"),
    "correlation": Score("correlation", "correlation of the median forecast, at the median site"),
    "r2": Score("R2", "square of the correlation, at the median site"),
    "mae": Score("MAE", "mean absolute error of the median forecast", VOLUME),
    "mse": Score("MSE", "mean squared error of the median forecast", "({})^2"),
    "rmse": Score("RMSE", "root of the MSE", VOLUME),
    "relative_rmse": Score("relative RMSE", "RMSE over the mean volume, at the median site"),
    "mae_skill": Score("MAE skill", "skill of the MAE against the mean, at the median site"),
    "nse": Score("NSE", "Nash-Sutcliffe efficiency, at the median site"),
    "percent_bias": Score("bias %", "mean percent error, at the median site", "percent"),
    "pod": Score("POD", "probability of detection"),
    "far": Score("FAR", "false alarm ratio"),
    "frequency_bias": Score("frequency bias", "times forecast over times observed"),
    "threat_score": Score("threat score", "hits over times forecast or observed"),
    "hit_rate": Score("hit rate", "share of forecasts that are right about the category"),
    "rank_histogram": Score("ranks", "share of observations in this tenth of the forecast"),
    "forecast_probability": Score("said", "mean probability given to the event"),
    "observed_frequency": Score("happened", "share of those forecasts with the event"),
    "sharpness": Score("sharpness", "share of forecasts that gave such a probability"),
}
