"""Small tagged files, in several scripts."""

CONLLU = """\
# newdoc
# text = Vámonos al café.
1-2	Vámonos	_	_	_	_	_	_	_	_
1	Vamos	ir	VERB	V	Mood=Imp	0	root	_	_
2	nos	nosotros	PRON	P	_	1	obj	_	_
3-4	al	_	_	_	_	_	_	_	_
3	a	a	ADP	S	_	5	case	_	_
4	el	el	DET	D	_	5	det	_	_
5	café	café	NOUN	N	_	1	obl	_	SpaceAfter=No
6	.	.	PUNCT	F	_	1	punct	_	_

# text = # 10 000 años
1	#	#	SYM	F	_	3	dep	_	_
2	10 000	10 000	NUM	Z	_	3	nummod	_	_
2.1	son	ser	AUX	V	_	_	_	3:cop	_
3	años	año	NOUN	N	_	0	root	_	_

"""
CONLLU_WORDS = [["Vamos", "nos", "a", "el", "café", "."], ["#", "10 000", "años"]]
CONLLU_TAGS = [["VERB", "PRON", "ADP", "DET", "NOUN", "PUNCT"], ["SYM", "NUM", "NOUN"]]

COLUMNS = """\
-DOCSTART-	-X-	O

# a comment
#café	N	O
in	P	O
New York	N	B-LOC
Zoë	N	B-PER
Müller	N	I-PER

#	S	O
Zoë	N	B-PER
Zoë	N	B-PER
=1+1	S	O

"""
COLUMN_WORDS = [["#café", "in", "New York", "Zoë", "Müller"], ["#", "Zoë", "Zoë", "=1+1"]]
COLUMN_TAGS = [["O", "O", "B-LOC", "B-PER", "I-PER"], ["O", "B-PER", "B-PER", "O"]]
