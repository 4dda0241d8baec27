"""Learners, baselines, experiments and the `cv2x` command. The learners need the `agents` extra."""

from cv2x_env.moved import keep_importable

_SUPPORT = (
    *("paper.stacked_q", "paper.deep_q", "paper.memory", "paper.training_world"),
    *("runs.threads", "runs.interrupts", "runs.tensorboard", "runs.provenance"),
    *("experiments.terminal", "baselines.arrays"),
)
_PRETRAINED = (
    *("shared_ppo", "shared_ppo.policy", "shared_ppo.training", "shared_ppo.network"),
    *("scorer", "scorer.choosing", "scorer.learner", "scorer.network", "scorer.policy"),
    *("scorer.crossroad", "scorer.crossroad.policy", "scorer.crossroad.training"),
    *("scorer.sidelink", "scorer.sidelink.policy", "scorer.sidelink.training"),
)
_WITH_HISTORY = ("shared_ppo", "scorer.crossroad", "scorer.sidelink")
_STUDIES = (
    *("double_dqn_study", "drift", "ingredients", "nr_curves", "sidelink_curves"),
    *("speed", "training_speed", "world_speed", "paper", "paper.claims", "paper.figures"),
    *("paper.measurements", "paper.per_resource", "paper.plan", "paper.tables", "paper.trials"),
)
_SCORER = "pretrained.scorer"

keep_importable(
    __name__,
    {
        **{n: [f"paper.{n}"] for n in ("double_dqn", "federated", "fedavg", "clustering")},
        "dqn": ["paper.dqn", "paper.dqn_settings", "paper.greedy"],
        "learner": ["runs.learner"],
        "runs.folders": ["runs.run", "runs.training", "runs.stored", "runs.files"],
        "experiments.venue": ["experiments.task_spec"],
        "support": [],
        **{old + new.partition(".")[2]: [new] for new in _SUPPORT for old in ("", "support.")},
        **{n: [f"pretrained.{n}"] for n in _PRETRAINED},
        **{f"{n}.senses": [f"pretrained.{n}.history"] for n in _WITH_HISTORY},
        **{f"scorer.{n}.worth": [f"{_SCORER}.{n}.utility"] for n in ("crossroad", "sidelink")},
        **{f"experiments.{n}": [f"studies.{n}"] for n in _STUDIES},
        **{
            f"baselines.{n}": [f"baselines.crossroad.{n}"]
            for n in ("centralized", "packing", "turns")
        },
    },
    renamed={
        **{f"{n}.senses": {"Senses": f"pretrained.{n}.history:History"} for n in _WITH_HISTORY},
        "scorer.choosing": {"score_slopes": f"{_SCORER}.choosing:score_gradients"},
        "scorer.learner": {"Lesson": f"{_SCORER}.learner:Trainer"},
        "scorer.crossroad.training": {
            "CrossroadLesson": f"{_SCORER}.crossroad.training:CrossroadTrainer"
        },
        "scorer.sidelink.training": {
            "SidelinkLesson": f"{_SCORER}.sidelink.training:SidelinkTrainer"
        },
        "scorer.crossroad.worth": {
            "Stakes": f"{_SCORER}.crossroad.utility:Samples",
            "choice_worths": f"{_SCORER}.crossroad.utility:choice_utilities",
        },
    },
    documented=("clustering", "dqn", "fedavg", "experiments.drift"),
)
