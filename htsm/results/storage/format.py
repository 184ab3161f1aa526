"""Every name in a fit file, in one table. docs/file-format.md says what each holds.

Keys are the file's names, and never change. Values are where this code keeps the same thing, and
follow any renaming. The other names in a file are a model's own: its sites, and the arguments of
its mixture, correlation and marginal law.
"""

VERSION = 3
CHECKSUMS_SINCE = 3
REQUIRED_GROUPS = ("posterior", "sample_stats", "parts", "latent", "observed_data", "constant_data")


def _same(names: str) -> dict[str, str]:
    """For attributes that still have their names in the file."""
    return {name: name for name in names.split()}


# In the record: attributes of `BuiltinModel`, and of `Settings`.
MODEL = _same("mixture joint smoothness priors scale_covariates scale_link anisotropy field_nugget")
MODEL |= _same("estimate_prob_below reach persistence delta_covariates no_nugget")
SETTINGS = _same("kernel chains warmup seed draws min_ess max_minutes devices")
DEFAULT_LAW = "gpd"  # where the record names no `margin_law`

# In `observed_data`: fields of `Exceedances`.
EXCEEDANCES = {
    "exceedance_time_index": "replicate",
    "exceedance_station_index": "site",
    "exceedance_low": "low",
    "exceedance_high": "high",
    "exceedance_log_tail_low": "log_tail_low",
    "exceedance_log_tail_high": "log_tail_high",
    "exceedance_rank": "rank",
}

# In `margin_draws`: fields of `Coefficients`, with their dimensions.
COEFFICIENTS: dict[str, tuple[str, tuple[str, ...]]] = {
    "threshold": ("threshold", ("station",)),
    "scale": ("scale", ("station",)),
    "shape": ("shape", ("station",)),
    "prob_below": ("prob_below", ("station",)),
    "threshold_slope": ("threshold_slope", ("station", "threshold_covariate")),
    "log_scale_slope": ("log_scale_slope", ("scale_covariate",)),
    "location": ("location", ("station",)),
    "location_slope": ("location_slope", ("station", "threshold_covariate")),
}
# Likewise, of `Influence`.
INFLUENCE = {
    "pooling_without": ("without", ("station", "pooling_term")),
    "pooling_response": ("response", ("station", "pooled_parameter", "pooling_term")),
}


def _record(name: str, fields: dict[str, str], *paths: str) -> dict[str, tuple[str, ...]]:
    return {f"{name}.{k}": tuple(f"{path}.{v}" for path in paths) for k, v in fields.items()}


# In `sampler_state`, for each kind of kernel: paths in a chain, down to its last attribute. The
# keys of any dict below that are appended to the name.
_NUTS = """i z z_grad potential_energy energy r trajectory_length num_steps accept_prob diverging
    mean_accept_prob adapt_state.step_size adapt_state.ss_state adapt_state.inverse_mass_matrix
    adapt_state.mass_matrix_sqrt adapt_state.mass_matrix_sqrt_inv adapt_state.mm_state
    adapt_state.window_idx"""
_WALK = _same("factor count rate")
_METRIC = _same("curvature radial_curvature radial_response cell_response log_step")
_METRIC |= _same("cell_response_to_radial level_curvature level_speed nugget_speed")
_CHAIN = {name: (name,) for name in ("vector", "count", "adapting", "tuning")}
_HEIGHTS = _record("heights", _same("exceedances thresholds"), "latents.readings")
SAMPLER_STATE: dict[str, dict[str, tuple[str, ...]]] = {
    "anchored": {
        **_CHAIN,
        **_HEIGHTS,
        **_record("tuning.stations", _WALK, "tuning.stations"),
        **_record("latents", _same("radial cells") | {"places": "readings"}, "latents"),
        **_record("tuning.given_field", _WALK, "tuning.field.given_field"),
        **_record("tuning.given_ranks", _WALK, "tuning.field.given_ranks"),
        **_record("tuning.shared", _WALK, "tuning.shared"),
        **_record("tuning.cells_only", _WALK, "tuning.walks.parameters", "tuning.shift.parameters"),
        "tuning.log_radial_scale": ("tuning.walks.log_radial", "tuning.shift.log_radial"),
        **_record("tuning.reflection", _WALK, "tuning.reflection"),
        "tuning.tether": ("tuning.hamiltonian.tether",),
        "tuning.knee": ("tuning.hamiltonian.knee",),
        **_record("tuning.metric", _METRIC, "tuning.hamiltonian.metric"),
    },
    "paper": {
        **_CHAIN,
        **_HEIGHTS,
        "smooth": ("latents.cells",),
        "radial": ("latents.radial",),
        "places": ("latents.readings",),
        "vector_scale": ("tuning.parameters",),
        "smooth_scale": ("tuning.smooth",),
        "radial_scale": ("tuning.radial",),
    },
    "nuts": _CHAIN | _record("state", _same(_NUTS), "state"),
}
