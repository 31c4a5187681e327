"""Fine-tune MiniLM with a transformers Trainer, correct it, and serve it with `pipeline`.

    python examples/trainer_to_pipeline.py FOLDER

FOLDER has train.csv, val.csv and test.csv, each with a `text` and a `label` column.
"""

import sys

import transformers
from datasets import ClassLabel, DatasetDict

import alphanet_pl

NAME = "sentence-transformers/all-MiniLM-L6-v2"

data = DatasetDict.from_csv({p: f"{sys.argv[1]}/{p}.csv" for p in ("train", "val", "test")})
classes = ClassLabel(
    names=sorted({str(label) for part in data.values() for label in part["label"]})
)
tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
data = data.map(
    lambda row: {
        **tokenizer(row["text"], truncation=True),
        "labels": classes.str2int(str(row["label"])),
    },
    remove_columns="label",
)

transformers.set_seed(0)
trainer = transformers.Trainer(
    transformers.AutoModelForSequenceClassification.from_pretrained(
        NAME, id2label=dict(enumerate(classes.names))
    ),
    transformers.TrainingArguments("outputs/trainer", learning_rate=1e-4, save_strategy="no"),
    train_dataset=data["train"],
    eval_dataset=data["val"],
    processing_class=tokenizer,
)
trainer.train()

new_model, fixed = alphanet_pl.correct_model(trainer, test=data["test"])
print(fixed)

# Save the tokenizer too: without it, `pipeline` runs and gives nonsense.
new_model.save_pretrained("outputs/corrected")
tokenizer.save_pretrained("outputs/corrected")

classify = transformers.pipeline("text-classification", "outputs/corrected")
answers = classify(list(data["test"]["text"]), truncation=True)
right = [
    classes.str2int(a["label"]) == y for a, y in zip(answers, data["test"]["labels"], strict=True)
]
print(f"The reloaded pipeline's top-1 accuracy is {sum(right) / len(right):.1%}.")
