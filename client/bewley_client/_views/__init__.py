"""What a result can do, whether a server or this process solved it. `bewley` shares this with the client."""
