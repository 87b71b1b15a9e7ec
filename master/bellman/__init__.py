"""Value iteration. A state holds the value function of each period t that is done, under the prefix "t/"."""
