from .model_figures import scalp_maps as scalp_maps
from .model_figures import window_heat_map as window_heat_map
from .page import write_report as write_report
from .score_figures import accuracy_over_time as accuracy_over_time
from .score_figures import confusion_matrices as confusion_matrices
from .score_figures import paired_differences as paired_differences
from .score_figures import pipeline_ranking as pipeline_ranking
from .score_figures import subject_scores as subject_scores
