"""Learners, baselines, experiments and the `cv2x` command. The learners need the `agents` extra."""

from cv2x_env.moved import keep_importable

keep_importable(
    __name__,
    {
        **{n: [f"support.{n}"] for n in ("arrays", "stacked_q", "training_world", "terminal")},
        **{
            f"baselines.{n}": [f"baselines.crossroad.{n}"]
            for n in ("centralized", "packing", "turns")
        },
    },
)
