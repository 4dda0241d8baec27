"""Learners, baselines, experiments and the `cv2x` command. The learners need the `agents` extra."""

from cv2x_env.moved import keep_importable

_SUPPORT = {
    "paper": ("stacked_q", "deep_q", "memory", "training_world"),
    "runs": ("threads", "interrupts", "tensorboard", "provenance"),
    "experiments": ("terminal",),
    "baselines": ("arrays",),
}
_TRAINED = ("", ".policy", ".senses", ".training")
_RENAMED = {"senses": "history", "worth": "utility"}
_PRETRAINED = (
    *(f"shared_ppo{part}" for part in (*_TRAINED, ".network")),
    *(f"scorer{part}" for part in ("", ".choosing", ".learner", ".network", ".policy")),
    *(f"scorer.{one}{part}" for one in ("crossroad", "sidelink") for part in (*_TRAINED, ".worth")),
)
_STUDIES = (
    *("double_dqn_study", "drift", "ingredients", "nr_curves", "separate_dqn", "sidelink_curves"),
    *("speed", "training_speed", "world_speed", "paper", "paper.claims", "paper.figures"),
    *("paper.measurements", "paper.per_resource", "paper.plan", "paper.tables", "paper.trials"),
)

keep_importable(
    __name__,
    {
        **{n: [f"paper.{n}"] for n in ("double_dqn", "federated", "fedavg", "clustering")},
        "dqn": ["paper.dqn", "paper.dqn_settings", "paper.greedy"],
        "runs.folders": ["runs.run", "runs.training", "runs.stored", "runs.files"],
        **{
            old: [".".join(("pretrained", *(_RENAMED.get(x, x) for x in old.split("."))))]
            for old in _PRETRAINED
        },
        **{f"experiments.{name}": [f"studies.{name}"] for name in _STUDIES},
        "experiments.venue": ["experiments.task_spec"],
        "learner": ["runs.learner"],
        "support": [],
        **{
            f"{old}{n}": [f"{new}.{n}"]
            for old in ("", "support.")
            for new, names in _SUPPORT.items()
            for n in names
        },
        **{
            f"baselines.{n}": [f"baselines.crossroad.{n}"]
            for n in ("centralized", "packing", "turns")
        },
    },
)
