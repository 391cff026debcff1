# For steps that are trained by gradient. null leaves the step's own default.
max_epochs: null
batch_size: null
learning_rate: null
weight_decay: null

# Early stopping: end after this many epochs without a lower loss on a share of the training
# trials, then train on all of them for the best number of epochs. 0 turns it off.
patience: null
validation_share: null

devices: null  # more than 1 trains with DDP: on that many GPUs, or processes with device=cpu
precision: null  # 32-true, bf16-mixed or 16-mixed
logger: null  # csv or tensorboard, into OUT/logs
