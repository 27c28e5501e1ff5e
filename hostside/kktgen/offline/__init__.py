"""Algorithm 1: active sets, Groebner bases over Q(parameters), closed forms and companion matrices."""

from kktgen.offline.analysis import Analysis, SubVariety, analyze
from kktgen.offline.elimination import eliminant
from kktgen.offline.survey import Forecast, algebraic_form, forecast

__all__ = ["Analysis", "Forecast", "SubVariety", "algebraic_form", "analyze", "eliminant", "forecast"]
