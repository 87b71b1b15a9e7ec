"""Time iteration. A state holds the policy of each period t that is done, under the prefix "t/"."""
