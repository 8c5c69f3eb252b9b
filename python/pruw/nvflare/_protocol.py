"""The names in the messages between the server and the sites."""

TRAIN = "train"
"""The task of a round."""
FINISH = "pruw_finish"
"""The task that brings the sites the last round's model."""

PUBLISHED = "pruw_published"
"""In a task's parameters: the published read."""
SEALED = "pruw_sealed"
"""In an answer's parameters: the sealed update, if the site has one."""
SINCE = "pruw_since"
"""In an answer's metadata: the `since` that the site's next read needs."""
